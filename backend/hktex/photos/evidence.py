"""All that a set of pictures says about a surface, ready for a fit."""

from dataclasses import dataclass

import numpy as np

from hktex.fitting.settings import Settings
from hktex.look.source_field import ColourFunction
from hktex.photos import lit
from hktex.photos.alignment import Alignment
from hktex.photos.fusion import Fused, fuse, spread
from hktex.photos.loss import PixelLoss
from hktex.photos.photo import Photo, working_copies
from hktex.photos.pixels import TrainingPixels, gather_pixels, shun_outvoted
from hktex.photos.sharpening import restore_contrast
from hktex.photos.subject import Subject
from hktex.progress import Reporter
from hktex.rendering.scene import Stage
from hktex.sources.cameras import View
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array


@dataclass(frozen=True)
class Evidence:
    stage: Stage
    subject: Subject
    photos: list[Photo]
    left_out: dict[int, str]
    fused: Fused
    pixels: TrainingPixels
    albedo: Array  # (nodes, 3) sRGB at the fused nodes

    def colour(self, faces: Array, barycentrics: Array) -> Array:
        """Return the fused (n, 3) sRGB albedo at surface points."""
        return self.fused.lattice.interpolate(self.albedo, faces, barycentrics)

    def unseen(self, faces: Array, barycentrics: Array) -> Array:
        """Mark the (n,) surface points that no camera sees."""
        return (
            self.fused.lattice.interpolate(self.fused.view_weights, faces, barycentrics)[:, 0] == 0
        )

    def loss(self, settings: Settings, rng: np.random.Generator, notes: list[str]) -> PixelLoss:
        """Return the loss on the pictures' pixels, through the renderer if there is a light."""
        clipped = all(photo.clips for photo in self.photos)
        arguments = self.pixels, self.subject, clipped, settings.views, rng
        if self.stage.light is None:
            return PixelLoss(*arguments)
        return lit.LitLoss(*arguments, self.stage, notes)

    def filled(self, shown: ColourFunction) -> ColourFunction:
        """Return a function of the fitted colours where a camera looked, and of the nearest of
        those elsewhere.
        """
        fused = self.fused
        nodes = np.zeros_like(self.albedo)
        seen = fused.view_weights[:, 0] > 0
        spread(fused, self.subject, nodes, seen, lambda *point: shown(*point).clip(0, 1))

        def colour(faces: Array, barycentrics: Array) -> Array:
            values = shown(faces, barycentrics).clip(0, 1)
            unseen = self.unseen(faces, barycentrics)
            values[unseen] = fused.lattice.interpolate(nodes, faces[unseen], barycentrics[unseen])
            return values

        return colour


def weigh_pictures(
    mesh: Mesh,
    views: list[View],
    stage: Stage,
    subject: Subject,
    settings: Settings,
    seed: int,
    report: Reporter,
) -> Evidence:
    """Read, align, sharpen and fuse the views, and pick the pixels that a fit will follow."""
    photos, blind = working_copies(views, subject, report.part(0, 0.25))
    alignment = Alignment(photos, subject, settings.views, np.random.default_rng(seed))
    alignment.run(report.part(0.25, 0.75))
    photos = alignment.photos
    restore_contrast(photos)
    fused = fuse(photos, subject, mesh, report.part(0.75, 0.83))
    pixels = gather_pixels(photos, subject, fused, seed)
    if shun_outvoted(photos, pixels):
        del fused, pixels
        fused = fuse(photos, subject, mesh, report.part(0.83, 0.9))
        pixels = gather_pixels(photos, subject, fused, seed)
    report("Dividing by the light" if stage.light is not None else "Preparing", 0.92)
    albedo = (
        fused.colours.clip(0, 1)
        if stage.light is None
        else lit.albedo_of(fused, pixels, subject, stage, seed)
    )
    return Evidence(stage, subject, photos, blind | alignment.left_out, fused, pixels, albedo)
