"""Compare lit pictures of a result with those of its source.

The source is drawn once, at random pixels of its views. Each result is drawn at the same pixels, and
then in small patches around the worst of them.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hktex.look.rendering import CENTRE, FOUR, SIXTEEN, Picture, Pixels, is_ambiguous, render
from hktex.look.scene import Scene
from hktex.look.settings import LOOK
from hktex.look.targets import target_psnr
from hktex.look.views import Views
from hktex.utils.arrays import Array, groups_of
from hktex.utils.colour import psnr

PIXELS = 24_000  # of the whole picture. Another draw moves its PSNR by about 0.2 dB
REGION_TRIES = 1200, 150_000  # further pixels that are tried on a region, and on all together
LEAST_REGION_PIXELS = 200  # from which a region needs no further ones
REDRAWN_SHARE = 0.02  # of the pixels, the worst, get sixteen rays, as four alias at an outline
NEAREST_PAIR, FURTHEST_PAIR = 2, 40  # pixels between the two of a pair, which shows grain
GRAIN_WIDTH = 2  # pixels. A finer weave shimmers in a viewer, and does not count as grain
CALM = 0.06  # a pair that differs by more than this has an edge between, and no grain
FLAT = 0.3 / 255  # a pair that differs by less is on a flat colour
FLAT_SPECK_FACTOR = 2  # a speck counts this much more there, as nothing hides it
PATCHES = 24
PATCH_SIDE = 12
SPECK_REACH = 2  # pixels within which the source's colours count as near
SPECK_PIXELS = 3  # a crack or a speck has at least this many


class Measures(NamedTuple):
    """These (G,) arrays describe G groups of pixels, such as a scene's objects."""

    pixels: Array
    errors: Array  # mean squared
    doubts: Array  # the standard errors of those
    targets: Array  # dB
    grain: Array  # the root mean square change between the source's calm pairs
    kept_grain: Array  # the part of that which the result has
    flat_errors: Array  # root mean square, where the source is flat


class Patch(NamedTuple):
    centre: Pixels  # one pixel
    place: Array  # (3,) in the world
    region: int
    error: float  # root mean square, over what its source's own contrast allows
    speck: float  # by how much a few of its pixels pass all of the source's near them
    points: Picture  # the result's pixels that differ most
    is_outline: bool  # whether its worst pixel is covered in one picture alone

    @property
    def severity(self) -> float:
        """Return its fault over the most that is allowed."""
        return max(self.error, self.speck / LOOK.speck)


class Comparison(NamedTuple):
    psnr: float  # of the whole picture
    target: float
    regions: Measures
    patches: list[Patch]  # the worst first


def _means(groups: Array, values: Array, count: int, counted: Array) -> Array:
    sums = np.bincount(groups[counted], values[counted], count)
    return sums / np.maximum(np.bincount(groups[counted], minlength=count), 1)


def _patch_offsets(side: int) -> Array:
    """Return the (side x side, 2) offsets of a patch's pixels, top row first."""
    down, right = np.mgrid[:side, :side].reshape(2, -1) - side // 2
    return np.column_stack([right, -down]).astype(float)


class Reference:
    """The source's pictures, against which any number of results can be checked."""

    def __init__(self, views: Views) -> None:
        self.views = views
        scene = views.scene
        rng = np.random.default_rng(0)
        whole = views.random_pixels(PIXELS // 2, rng)
        picture = render(scene, whole)
        further = self._further_pixels(picture.triangles, rng)
        firsts = Pixels.joined([whole, further])
        # Each pixel has a partner nearby.
        distances = NEAREST_PAIR * (FURTHEST_PAIR / NEAREST_PAIR) ** rng.random(len(firsts.sides))
        turns = rng.uniform(0, 2 * np.pi, len(distances))
        offsets = distances[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])
        partners = firsts.moved(offsets[:, None], scene.up)
        self._pixels = Pixels.joined([firsts, partners])
        self._picture = Picture.joined([picture, render(scene, Pixels.joined([further, partners]))])

        shown = self._picture.triangles
        self._regions = views.regions[shown]
        is_covered = (shown >= 0) & (self._picture.soft[:, 3] > 0.5)
        self._is_whole = is_covered & np.tile(np.arange(len(distances)) < len(whole.sides), 2)
        is_closer = self._is_closer(shown)
        # An object that is seen from closer is judged in that view alone.
        self._is_own = is_covered & ~(self._is_whole & is_closer)
        self.region_count = int(views.regions.max()) + 1
        self._measure_aliasing(firsts)
        self._coarse = render(scene, self._pixels, CENTRE, GRAIN_WIDTH)

    def _is_closer(self, triangles: Array) -> Array:
        views = self.views
        is_closer = views.diagonals[views.objects.by_triangle[triangles]] < 0.99 * views.diagonal
        return is_closer & (not views.is_inside)

    def _further_pixels(self, shown: Array, rng: np.random.Generator) -> Pixels:
        """Return pixels on the regions of which the whole picture's triangles show too few."""
        regions, areas = self.views.regions, self.views.scene.poses[0].areas + 1e-30
        shown = shown[(shown >= 0) & ~self._is_closer(shown)]
        is_short = np.bincount(regions[shown], minlength=regions.max() + 1) < LEAST_REGION_PIXELS
        tries = max(min(REGION_TRIES[0], REGION_TRIES[1] // max(is_short.sum(), 1)), 32)
        chosen = [
            rng.choice(rows, tries, p=areas[rows] / areas[rows].sum())
            for region, rows in groups_of(regions)
            if is_short[region]
        ]
        return self.views.pixels_on(np.concatenate([np.zeros(0, int), *chosen]), rng)[0]

    def _measure_aliasing(self, firsts: Pixels) -> None:
        """Set the targets, by how far one sample a pixel is from four, inside the outline."""
        count = len(firsts.sides)
        ordinary = render(self.views.scene, firsts, CENTRE, 1)
        squares = ((ordinary.lit - self._picture.lit[:count]) ** 2).mean(1)
        # A browser's multisampling smooths the edges between triangles, and one ray does not.
        is_inner = self._picture.is_inner[:count] & (
            ordinary.triangles == self._picture.triangles[:count]
        )
        counted = is_inner & self._is_whole[:count]
        self.target = target_psnr(psnr(float(squares[counted].mean())) if counted.any() else 99)
        aliasing = _means(
            self._regions[:count], squares, self.region_count, is_inner & self._is_own[:count]
        )
        self.targets = np.array([target_psnr(psnr(error)) for error in aliasing])

    def _pairs(self, picture: Picture) -> tuple[Array, Array, Array, Array]:
        """Return the (n, 3) changes within each pair, and which pairs are on one calm surface.

        The changes are those of the source, of its grain alone, and of this picture.
        """
        pictures = self._picture, self._coarse, picture
        wanted, coarse, got = (np.subtract(*np.split(one.albedo, 2)) for one in pictures)
        is_solid = self._is_own & (self._picture.soft[:, 3] > 0.999)
        is_solid &= self.views.regions[self._coarse.triangles] == self._regions
        is_alike = np.equal(*np.split(self._regions, 2)) & np.logical_and(*np.split(is_solid, 2))
        return wanted, coarse, got, is_alike & (np.abs(np.hstack([wanted, coarse])).max(1) < CALM)

    def _measures(self, picture: Picture, squares: Array) -> Measures:
        count, regions = self.region_count, self._regions
        pixels = np.bincount(regions[self._is_own], minlength=count)
        errors = _means(regions, squares, count, self._is_own)
        variances = np.maximum(_means(regions, squares**2, count, self._is_own) - errors**2, 0)
        wanted, coarse, got, is_calm = self._pairs(picture)
        regions = regions[: len(wanted)]
        in_source, in_result = (
            _means(regions, (coarse * changes).mean(1), count, is_calm) for changes in (wanted, got)
        )
        is_flat = is_calm & (np.abs(wanted).max(1) < FLAT)
        flat_squares = ((picture.albedo - self._picture.albedo)[: len(wanted)] ** 2).mean(1)
        # The mean is of few pixels, so one at an edge must not decide it.
        flat_errors = np.sqrt(_means(regions, flat_squares.clip(0, CALM**2), count, is_flat))
        has_enough = [
            np.bincount(regions[one], minlength=count) >= 30 for one in (is_calm, is_flat)
        ]
        return Measures(
            pixels=pixels,
            errors=errors,
            doubts=np.sqrt(variances / np.maximum(pixels, 1)),
            targets=self.targets,
            grain=np.sqrt(np.maximum(in_source, 0)) * has_enough[0],
            kept_grain=in_result / np.maximum(in_source, 1e-12),
            flat_errors=flat_errors * has_enough[1],
        )

    def _draw(
        self, result: Scene, pixels: Pixels, wanted: Picture, pattern: Array = FOUR
    ) -> Picture:
        """Draw a result, and give it the source's colours where the source's own faces fight."""
        got = render(result, pixels, pattern)
        rows = np.flatnonzero(np.abs(got.soft - wanted.soft).max(1) > LOOK.flat_error)
        rows = rows[is_ambiguous(self.views.scene, pixels.take(rows))]
        for ours, theirs in zip(got[:3], wanted[:3], strict=True):
            ours[rows] = theirs[rows]
        return got

    def _draw_both(self, result: Scene, pixels: Pixels, pattern: Array) -> tuple[Picture, Picture]:
        wanted = render(self.views.scene, pixels, pattern)
        return wanted, self._draw(result, pixels, wanted, pattern)

    def draw_patches(
        self, result: Scene, centres: Pixels, side: int, pattern: Array = FOUR
    ) -> tuple[Picture, Picture]:
        """Return the source's and the result's square patches around some pixels."""
        pixels = centres.moved(_patch_offsets(side), self.views.scene.up)
        return self._draw_both(result, pixels, pattern)

    def _suspects(self, result: Scene, picture: Picture) -> Pixels:
        """Return the worst pixels, among them some that show what only the result has."""
        extra = self.views.pixels_of(result, PIXELS // 8, np.random.default_rng(1))
        drawn = self._draw_both(result, extra, CENTRE)
        pixels = Pixels.joined([self._pixels, extra])
        errors = np.abs(self._picture.soft - picture.soft).max(1)
        errors = np.r_[errors, np.abs(drawn[0].soft - drawn[1].soft).max(1) / 2]
        # The worst of a busy surface are its ordinary edges, so calm places go first.
        changes = np.abs(np.subtract(*np.split(self._picture.soft, 2))).max(1)
        errors[: 2 * len(changes)] /= 1 + np.tile(changes, 2) / CALM / 4
        return pixels.take(np.argsort(-errors)[:PATCHES])

    def _worst_patches(self, result: Scene, centres: Pixels) -> list[Patch]:
        patches = self._patches(result, centres, FOUR)
        # One ray in four makes a crack of a gap that is a twentieth of a pixel wide.
        if doubted := [patch.centre for patch in patches if patch.severity > 1]:
            patches = [patch for patch in patches if patch.severity <= 1]
            patches += self._patches(result, Pixels.joined(doubted), SIXTEEN)
        return sorted(patches, key=lambda patch: -patch.severity)

    def _patches(self, result: Scene, centres: Pixels, pattern: Array) -> list[Patch]:
        side = PATCH_SIDE + 2 * SPECK_REACH
        wanted, got = self.draw_patches(result, centres, side, pattern)
        ours, theirs = (one.soft.reshape(-1, side, side, 4) for one in (got, wanted))
        inner = slice(None), *[slice(SPECK_REACH, -SPECK_REACH)] * 2
        window = 1, *[2 * SPECK_REACH + 1] * 2, 1
        low, high = ndimage.minimum_filter(theirs, window), ndimage.maximum_filter(theirs, window)
        is_flat = (high - low).max(3, keepdims=True) < FLAT
        excess = np.maximum(ours - high, low - ours) * np.where(is_flat, FLAT_SPECK_FACTOR, 1)
        specks = np.sort(excess[inner].max(3).reshape(len(ours), -1))[:, -SPECK_PIXELS]
        errors = np.sqrt(((ours - theirs)[inner][..., :3] ** 2).mean((1, 2, 3)))
        allowed = np.hypot(LOOK.patch_error, theirs[inner][..., :3].std((1, 2)).max(1) / 3)
        patches = []
        for number in range(len(ours)):
            rows = slice(number * side**2, (number + 1) * side**2)
            centre = centres.take(slice(number, number + 1))
            faults = float(errors[number] / allowed[number]), float(max(specks[number], 0))
            patches.append(self._patch(result, centre, wanted.take(rows), got.take(rows), *faults))
        return patches

    def _patch(
        self,
        result: Scene,
        centre: Pixels,
        wanted: Picture,
        got: Picture,
        error: float,
        speck: float,
    ) -> Patch:
        differences = np.abs(wanted.soft - got.soft)
        errors = differences.max(1)
        has_source = (wanted.triangles >= 0).any()
        scene, shown = (self.views.scene, wanted) if has_source else (result, got)
        worst = int(np.argmax((errors + 1) * (shown.triangles >= 0)))
        pose = scene.poses[min(centre.poses[0], len(scene.poses) - 1)]
        return Patch(
            centre=centre,
            place=pose.positions(shown.triangles[[worst]], shown.barycentrics[[worst]])[0],
            region=int(self.views.regions[wanted.triangles[worst]]) if has_source else -1,
            error=error,
            speck=speck,
            points=got.take((errors >= errors.max() / 2) & (got.triangles >= 0)),
            is_outline=bool(differences[:, 3].max() >= errors.max() / 2),
        )

    def compare(self, result: Scene) -> Comparison:
        """Draw a result at the reference's pixels, and measure it."""
        picture = self._draw(result, self._pixels, self._picture)
        squares = ((picture.lit - self._picture.lit) ** 2).mean(1)
        worst = np.argsort(-squares)[: round(REDRAWN_SHARE * len(squares))]
        redrawn = self._draw_both(result, self._pixels.take(worst), SIXTEEN)
        squares[worst] = ((redrawn[0].lit - redrawn[1].lit) ** 2).mean(1)
        counted = self._is_whole if self._is_whole.any() else self._is_own
        return Comparison(
            psnr=psnr(float(squares[counted].sum() / max(counted.sum(), 1))),
            target=self.target,
            regions=self._measures(picture, squares),
            patches=self._worst_patches(result, self._suspects(result, picture)),
        )
