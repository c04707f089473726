"""Where the package keeps what only saves time."""

import os
import sys
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    """Return the folder of the caches. It need not exist, and it may be read-only."""
    if chosen := os.environ.get("HKTEX_CACHE"):
        return Path(chosen)
    try:
        return Path(platformdirs.user_cache_dir("hktex", False))
    except (KeyError, OSError, RuntimeError):
        # A container's user may have no home at all.
        return Path(sys.prefix, "hktex-cache")
