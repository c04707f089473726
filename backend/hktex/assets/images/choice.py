"""Choose each image's size and quality, so that together they keep a look in the fewest bytes.

This is rate-distortion optimisation, with one λ for all images. The search starts from a guess for
each, and encodes only the neighbours of the settings that are best so far.
"""

from collections import defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np

from hktex.assets.images import coding
from hktex.assets.images.uses import Use, find_uses
from hktex.gltf.document import Document
from hktex.look.estimate import mark_weights
from hktex.look.settings import LOOK
from hktex.look.targets import squared_error, target_psnr
from hktex.look.viewing import Viewing
from hktex.sources.lookup import full_scale
from hktex.sources.mipmaps import LEVELS_AN_OCTAVE, Pyramids, nearest_levels
from hktex.sources.readers.images import decode_image, mime_type
from hktex.utils.arrays import Array
from hktex.utils.colour import psnr
from hktex.utils.parallel import side_by_side

FIRST_RANK = 5  # among a format's qualities
SMALLEST_SIDE = 4
# With fewer bytes, an image cannot gain what the header of an AVIF file and its thumbnail cost.
TINY_BYTES = 700
MOST_ROUNDS = 14
# A material that is further off than its slack allows counts this many times more, so many times.
REWEIGHTING = 1.5
REWEIGHTINGS = 24
# In steps of size and of quality.
NEIGHBOURS = (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, -1)


class Setting(NamedTuple):
    level: int  # half octaves under the source's size
    rank: int  # among the format's qualities


class Candidate(NamedTuple):
    """A candidate is one file that could stand for an image."""

    data: bytes
    errors: Array  # (materials,) what it adds to the picture's mean squared error through each
    size: tuple[int, int]
    setting: Setting | None = None  # None for a file without loss


def _with_marks(use: Use, values: Array) -> Use:
    """Return a use in which small marks weigh more, given its probes' (n, 4) values."""
    marks = mark_weights(values[:, use.weights.any(0)])
    return use._replace(weights=use.weights * marks[:, None])


class ImageSearch:
    """A search holds the candidates that have been tried for one image."""

    def __init__(
        self, document: Document, index: int, uses: list[Use], kind: str, pyramids: Pyramids
    ) -> None:
        self._uses = uses
        self._material_count = len(document.json["materials"])
        self.image = document.image(index)
        self.srgb = any(use.srgb for use in uses)
        self.materials = {use.material for use in uses}
        self._is_read = np.any([use.weights.any(0) for use in uses], 0)
        has_alpha = self._is_read[3] and self.image[..., 3].min() < full_scale(self.image)
        # Chromium stretches an AVIF's alpha, and shows WebP's exactly.
        self._kind = ("png" if kind == "jpeg" else "webp") if has_alpha else kind
        self._wanted = [use.shown(self.image, pyramids, 1).mean(1) for use in uses]
        coarse = [
            use.at_centres().shown(self.image, pyramids, 1, LOOK.one_sample_texels) for use in uses
        ]
        self.aliasing = LOOK.aliasing_factor * self._errors(coarse)
        self._uses = [_with_marks(*pair) for pair in zip(uses, self._wanted, strict=True)]
        size = self.image.shape[1], self.image.shape[0]
        self.original = Candidate(document.image_file(index), np.zeros(self._material_count), size)
        self._resized: dict[int, Array] = {}
        self._tried: dict[Setting, Candidate] = {}
        self._lossless = [self.original]
        # Float and 16-bit images hold more than any format of the web would keep.
        self._may_change = len(self.original.data) > TINY_BYTES and self.image.dtype.kind != "f"
        given = mime_type(self.original.data)
        is_foreign = kind == "jpeg" and given not in ("image/png", "image/jpeg")
        if is_foreign or has_alpha and given == "image/avif":
            self._lossless = []
            self._may_change = True
        is_blocky = any(use.sampling.nearest for use in uses)
        octaves = max(np.log2(min(size) / SMALLEST_SIDE), 0)
        self._last_level = 0 if is_blocky else int(LEVELS_AN_OCTAVE * octaves)

    @property
    def candidates(self) -> list[Candidate]:
        return [*self._lossless, *self._tried.values()]

    def _errors(self, shown: list[Array]) -> Array:
        errors = np.zeros(self._material_count)
        for use, got, wanted in zip(self._uses, shown, self._wanted, strict=True):
            errors[use.material] += (use.weights * (got.mean(1) - wanted) ** 2).sum()
        return errors

    def _values(self, level: int) -> Array:
        if level not in self._resized:
            scale = 2 ** (-level / LEVELS_AN_OCTAVE)
            width, height = (max(round(side * scale), 1) for side in self.original.size)
            values = coding.resized(self.image, (width, height), self.srgb)
            self._resized[level] = coding.plain_channels(values, self._is_read)
        return self._resized[level]

    def encoded(self, setting: Setting, carefully: bool = False) -> Candidate:
        """Encode the image, and measure what that does to the picture."""
        quality = coding.QUALITIES[self._kind][setting.rank]
        data = coding.encode(self._values(setting.level), self._kind, quality, carefully)
        image = decode_image(data, "the encoded image")[::-1]
        scale = image.shape[1] / self.original.size[0]
        pyramids = Pyramids()
        errors = self._errors([use.shown(image, pyramids, scale) for use in self._uses])
        return Candidate(data, errors, (image.shape[1], image.shape[0]), setting)

    def begin(self) -> None:
        """Try a palette, and a middling quality at the size that most of the picture needs."""
        if not self._may_change or self._tried:
            return
        texels = np.concatenate([use.texels for use in self._uses])
        level = nearest_levels(np.quantile(LOOK.texel_pixels * texels, [0.3]), self.original.size)[
            0
        ]
        # A palette keeps every texel, so it cannot win where the view needs under a quarter of them.
        if self.image.dtype == np.uint8 and level <= LEVELS_AN_OCTAVE:
            palette = coding.palette_png(coding.plain_channels(self.image, self._is_read))
            if palette:
                self._lossless.append(self.original._replace(data=palette))
        first = Setting(min(int(level) + 1, self._last_level), FIRST_RANK)
        self._tried[first] = self.encoded(first)

    def reject(self, candidate: Candidate) -> None:
        """Allow only larger images than one that the check has found wanting.

        Probes miss what a small size does to a label, or to the border of an image that repeats.
        """
        if candidate.setting is None or candidate.setting.level == 0:
            return
        self._last_level = max(candidate.setting.level - LEVELS_AN_OCTAVE, 0)
        self._tried = {
            one: self._tried[one] for one in self._tried if one.level <= self._last_level
        }
        larger = candidate.setting._replace(level=self._last_level)
        self._tried[larger] = self.encoded(larger)

    def explore(self, lambdas: Array, is_thorough: bool) -> bool:
        """Try the neighbours of the best lossy file at these lambdas. Return whether any were new."""
        if not self._tried:
            return False
        best = min(self._tried, key=lambda one: _rate_distortion_cost(self._tried[one], lambdas))
        count = len(self._tried)
        for levels, ranks in NEIGHBOURS[: None if is_thorough else 4]:
            setting = Setting(best.level + levels, best.rank + ranks)
            is_valid = 0 <= setting.level <= self._last_level
            is_valid &= 0 <= setting.rank < len(coding.QUALITIES[self._kind])
            if is_valid and setting not in self._tried:
                self._tried[setting] = self.encoded(setting)
                if _rate_distortion_cost(self._tried[setting], lambdas) < _rate_distortion_cost(
                    self._tried[best], lambdas
                ):
                    break
        return len(self._tried) > count


def _rate_distortion_cost(candidate: Candidate, lambdas: Array) -> float:
    """Return the Lagrangian cost R + λ·D, in bytes. `lambdas` is (materials,)."""
    return len(candidate.data) + float(lambdas @ candidate.errors)


class ImageChoice:
    """A choice holds the searches for all images of some materials."""

    def __init__(
        self,
        document: Document,
        materials: set[int],
        viewings: dict[int, Viewing],
        pixels: int,
        kind: str,
        pyramids: Pyramids,
    ) -> None:
        uses, shares = find_uses(document, materials, viewings, pixels, pyramids)
        by_image = defaultdict(list)
        for use in uses:
            by_image[use.sampling.image].append(use)
        self.searches = {
            index: ImageSearch(document, index, own, kind, pyramids)
            for index, own in by_image.items()
        }
        self.material_count = len(document.json.get("materials", []))
        self._shares = np.zeros(self.material_count)
        self._shares[list(shares)] = list(shares.values())
        self._aliasing = sum((one.aliasing for one in self.searches.values()), 0 * self._shares)

    def share(self, materials: set[int]) -> float:
        """Return the part of the picture that these materials cover."""
        return float(self._shares[list(materials)].sum())

    def _allowed(self, aliasing: float, share: float, margin: float) -> float:
        """Return the error that a part of the picture may add to the whole."""
        return share * squared_error(target_psnr(psnr(aliasing / max(share, 1e-30))) + margin)

    def most_errors(self, margin: float) -> Array:
        """Return the (materials,) errors that each may add, whatever the others do."""
        pairs = zip(self._aliasing, self._shares, strict=True)
        return np.array([self._allowed(*pair, margin - LOOK.estimate_slack) for pair in pairs])

    def _best(self, searches: list[ImageSearch], lambdas: Array) -> list[Candidate]:
        return [
            min(one.candidates, key=lambda found: _rate_distortion_cost(found, lambdas))
            for one in searches
        ]

    def _lambdas(
        self, searches: list[ImageSearch], counted: Array, margin: float, worst: Array
    ) -> Array:
        """Return the lowest (materials,) lambdas at which the known candidates keep the look."""
        allowed = self._allowed(self._aliasing[counted].sum(), self._shares[counted].sum(), margin)
        weights = counted.astype(float)
        for _ in range(REWEIGHTINGS):
            # These are decades of bytes for a mean squared error of 1.
            low, high = 3.0, 16.0
            for _ in range(16):
                middle = (low + high) / 2
                errors = sum(one.errors for one in self._best(searches, 10**middle * weights))
                low, high = (middle, high) if np.sum(errors * counted) > allowed else (low, middle)
            lambdas = 10**high * weights
            is_off = counted & (sum(one.errors for one in self._best(searches, lambdas)) > worst)
            if not is_off.any():
                break
            weights = np.where(is_off, REWEIGHTING * weights, weights)
        return lambdas

    def choose(
        self, materials: set[int], margin: float, carefully: bool, most_errors: Array
    ) -> dict[int, Candidate]:
        """Return a file for each image of these materials, `margin` dB above their look.

        No material adds more than its entry of `most_errors`. Without `carefully` it is a quick
        estimate, whose files are about a tenth too large.
        """
        indices = [index for index, one in self.searches.items() if one.materials & materials]
        searches = [self.searches[index] for index in indices]
        if not searches:
            return {}
        counted = np.isin(np.arange(len(self._shares)), list(materials))
        costs = [one.image.size for one in searches]
        side_by_side(ImageSearch.begin, searches, costs)
        lambdas = self._lambdas(searches, counted, margin, most_errors)
        for _ in range(MOST_ROUNDS if carefully else MOST_ROUNDS // 2):
            explore = partial(ImageSearch.explore, lambdas=lambdas, is_thorough=carefully)
            if not any(side_by_side(explore, searches, costs)):
                break
            lambdas = self._lambdas(searches, counted, margin, most_errors)

        def polished(pair: tuple[ImageSearch, Candidate]) -> Candidate:
            search, quick = pair
            if quick.setting is None or not carefully:
                return quick
            return min(
                quick,
                search.encoded(quick.setting, True),
                key=lambda one: _rate_distortion_cost(one, lambdas),
            )

        pairs = list(zip(searches, self._best(searches, lambdas), strict=True))
        return dict(zip(indices, side_by_side(polished, pairs, costs), strict=True))
