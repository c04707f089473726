"""Foundations that know nothing of textures: arrays, files, threads, SIMD and limits."""
