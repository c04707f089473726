"""The look of some surfaces as a model of a light mesh, with their shape in its normals.

The sources are read once, into images on a throw-away layout. A fit then needs no rays, and runs on
any device.
"""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from hktex.channels import CHANNELS, channel_slices, is_srgb
from hktex.errors import HKTexError
from hktex.progress import Reporter
from hktex.sources.layers import Layer
from hktex.sources.mipmaps import MipFilter
from hktex.sources.model import SourceModel
from hktex.sources.normal_maps import leans_of
from hktex.sources.overlaid import Field
from hktex.sources.sampler import listed_channel
from hktex.surface.casting import Hits
from hktex.surface.face_atlas import FaceAtlas, Texels
from hktex.surface.mesh import Mesh
from hktex.surface.normals import normals_of, shading_normals
from hktex.surface.projection import Projection, Surface, ray_directions
from hktex.utils.arrays import Array, groups_of, unit
from hktex.utils.colour import to_linear, to_srgb
from hktex.utils.parallel import each, thread_count

TEXEL_PIXELS = 0.6  # the side of a texel, in pixels of the closest view
NEIGHBOURS = 8  # whose mean a point takes that has no source near
NEIGHBOUR_STRIDE = 23  # one in so many texels can be a neighbour
# A neighbour that faces the other way counts as this far off, in parts of the mesh's size.
OPPOSED_DISTANCE = 0.2
LEAST_NOTED_SHARE = 0.001
MOST_LAYERS = 4  # of decals and what they lie on
_AS_THEY_ARE = np.array([[1, 1, 1], [0, 0, 0]], np.float32)


@dataclass(frozen=True)
class Donor:
    """A donor is one surface whose look is transferred."""

    values: Field  # the channels that vary
    constants: dict[str, list[float]]  # the others, encoded as those are
    matrix: Array = field(default_factory=lambda: np.eye(4))  # into the light mesh's coordinates
    name: str = ""

    @staticmethod
    def of(
        model: SourceModel, pixel: float, matrix: Array | None = None, name: str = ""
    ) -> "Donor":
        """Return a model as a view shows it whose pixels are so long in the light mesh's units."""
        matrix = np.eye(4) if matrix is None else matrix
        scale = abs(np.linalg.det(matrix[:3, :3])) ** (1 / 3) or 1.0
        groups, constants = model.survey()
        sampler = model.sampler(groups, MipFilter(TEXEL_PIXELS * pixel / scale))
        return Donor(sampler, constants, matrix, name)

    def constant(self, name: str) -> Array:
        """Return the encoded value of a channel that does not vary."""
        channel = listed_channel(name)
        default = np.full(channel.width, channel.default)
        return np.array(self.constants.get(name, to_srgb(default) if is_srgb(name) else default))

    def has(self, name: str) -> bool:
        """Return whether a channel that is usually 0 is anything else here."""
        return name in dict(self.values.layout.channels) or bool(self.constant(name).any())

    def sample(self, names: Sequence[str], faces: Array, weights: Array) -> dict[str, Array]:
        """Return each channel's (n, width) values. Normals come as (n, 3) unit vectors."""
        mesh = self.values.mesh
        values = self.values.sample_all(faces, weights)
        columns = channel_slices(self.values.layout.channels)
        found = {}
        for name in names:
            if not _is_normal(name):
                found[name] = values[:, columns[name]] if name in columns else self.constant(name)
                continue
            if name in columns:
                normals = normals_of(mesh, faces, weights, values[:, columns[name]])
            else:
                normals = shading_normals(mesh, faces, weights)
            found[name] = unit(normals @ np.linalg.pinv(self.matrix[:3, :3]).astype(np.float32))
        return found


class Transferred(NamedTuple):
    layers: dict[str, Layer]  # on the light mesh
    notes: tuple[str, ...]

    def model(self, mesh: Mesh, up: str) -> SourceModel:
        return SourceModel(
            mesh, np.zeros(len(mesh.faces), int), [self.layers], up=up, notes=self.notes
        )


def _is_normal(name: str) -> bool:
    return listed_channel(name).encoding == "vector"


def _varying(donors: Sequence[Donor]) -> set[str]:
    """Return the channels that vary on a donor or between two, and the normals that show."""
    names = {name for donor in donors for name, _ in donor.values.layout.channels}
    for name in {name for donor in donors for name in donor.constants} - names:
        if np.ptp([donor.constant(name) for donor in donors], axis=0).max() > 1 / 255:
            names.add(name)
    if not all(donor.constants.get("unlit") == [1] for donor in donors):
        names.add("normal")
    if any(donor.has("coat") for donor in donors):
        names.add("coat_normal")
    return names


class _Spots(NamedTuple):
    """These are texels, with where they are on the light mesh."""

    places: Array  # (n,) in the images
    keys: Array  # (n, 6) by which a neighbour is near: the position, and the normal


class _Images:
    """These are the flattened images of some channels, on one atlas."""

    def __init__(self, donors: Sequence[Donor], names: list[str], atlas: FaceAtlas) -> None:
        self._donors = donors
        self.atlas = atlas
        self.by_name = {name: self._blank(name) for name in names}

    def _blank(self, name: str) -> Array:
        """Return a flattened image, of 16 bits unless its values may leave 0..1."""
        is_wide = any(
            name in donor.values.layout.ranges or not 0 <= donor.constant(name).max() <= 1
            for donor in self._donors
        )
        width = 3 if _is_normal(name) else listed_channel(name).width
        texels = self.atlas.width * self.atlas.height
        return np.zeros((texels, width), np.float32 if is_wide else np.uint16)

    def store(self, name: str, places: Array, values: Array) -> None:
        image = self.by_name[name]
        if _is_normal(name):
            values = values / 2 + 0.5
        image[places] = values if image.dtype.kind == "f" else values.clip(0, 1) * 65535 + 0.5

    def _layer(self, name: str) -> Layer:
        image = self.by_name[name].reshape(self.atlas.height, self.atlas.width, -1)
        return Layer(
            (1.0,) * image.shape[2],
            image,
            self.atlas.uvs,
            srgb=is_srgb(name),
            wrap=("clamp", "clamp"),
            space="object" if _is_normal(name) else "",
            is_filtered=True,
        )

    def layers(self) -> dict[str, Layer]:
        return {name: self._layer(name) for name in self.by_name}


class _Painter:
    """A painter fills the images of one transfer."""

    def __init__(
        self,
        donors: Sequence[Donor],
        names: list[str],
        light: Mesh,
        posed: Mesh,
        texel: float,
        reach: float | None,
    ) -> None:
        surfaces = [Surface.of(donor.values.mesh, donor.matrix) for donor in donors]
        self._starts = np.cumsum([0, *(len(surface.corners) for surface in surfaces)])
        whole = Surface(*map(np.concatenate, zip(*surfaces, strict=True)))
        shells = [
            donor.values.mesh.shells() + start
            for donor, start in zip(donors, 3 * self._starts, strict=False)
        ]
        self.projection = Projection(whole, posed, np.concatenate(shells), reach)
        self.has_given = np.zeros(len(donors), bool)
        self._donors = donors
        self._light = light
        self._posed = posed
        self._corners = posed.vertices[posed.faces]
        self._directions = ray_directions(posed)
        self.images = _Images(donors, names, FaceAtlas(light, texel))

    def _at_rest(self, normals: Array, faces: Array, weights: Array) -> Array:
        """Return the normals that lean on the light mesh as these do on its pose."""
        if self._posed is self._light:
            return normals
        leans = leans_of(self._posed, None, faces, weights, normals, _AS_THEY_ARE)
        return normals_of(self._light, faces, weights, leans)

    def _sample(self, hits: Hits) -> dict[str, Array]:
        found = {
            name: np.empty((len(hits.faces), image.shape[1]), np.float32)
            for name, image in self.images.by_name.items()
        }
        for number, rows in groups_of(np.searchsorted(self._starts, hits.faces, "right") - 1):
            self.has_given[number] = True
            faces = hits.faces[rows] - self._starts[number]
            for name, values in (
                self._donors[number].sample([*found], faces, hits.barycentrics[rows]).items()
            ):
                found[name][rows] = values
        return found

    def _layered(self, hits: Hits, ways: Array, layers: int = MOST_LAYERS) -> dict[str, Array]:
        """Return the values at some hits, each laid over what lies behind it by its alpha."""
        found = self._sample(hits)
        if "alpha" not in found or layers == 1:
            return found
        rows = np.flatnonzero(found["alpha"][:, 0] < 1 - 1e-3)
        behind = self.projection.behind(Hits(*(part[rows] for part in hits)), ways[rows])
        rows, behind = rows[behind.faces >= 0], Hits(*(part[behind.faces >= 0] for part in behind))
        if len(rows):
            under = self._layered(behind, ways[rows], layers - 1)
            top = found["alpha"][rows]
            alphas = top + (1 - top) * under["alpha"]
            shares = top / np.maximum(alphas, 1e-6)
            for name, values in found.items():
                values[rows] = under[name] + shares * (values[rows] - under[name])
            found["alpha"][rows] = alphas
        return found

    def paint(self, texels: Texels) -> tuple[_Spots, _Spots, Array]:
        """Read the sources at some texels.

        Return a few of those that found one, all that found none, and how many inside the faces
        found none, and there are.
        """
        places, faces, exact = texels
        weights = exact.clip(0, None)
        weights /= weights.sum(1, keepdims=True)
        points = np.einsum("nc,ncd->nd", exact, self._corners[faces])
        ways = unit(np.einsum("nc,ncd->nd", weights, self._directions[faces]))
        hits = self.projection.hits(points, ways)
        # The margin may stick out over a rim. It then repeats its face's edge.
        again = np.flatnonzero(hits.faces < 0)
        points[again] = self._posed.positions(faces[again], 0.997 * weights[again] + 0.001)
        hits.faces[again], hits.barycentrics[again], _ = self.projection.hits(
            points[again], ways[again]
        )

        side = -1 if self.projection.is_inside_out else 1
        rows = np.flatnonzero(hits.faces >= 0)
        for name, values in self._layered(Hits(*(part[rows] for part in hits)), ways[rows]).items():
            if _is_normal(name):
                values = self._at_rest(side * unit(values), faces[rows], weights[rows])
            self.images.store(name, places[rows], values)

        is_missed = hits.faces < 0
        for name in filter(_is_normal, self.images.by_name):
            own = shading_normals(self._light, faces[is_missed], weights[is_missed])
            self.images.store(name, places[is_missed], own)

        def spots(rows: Array) -> _Spots:
            keys = points[rows] / self._posed.scale, ways[rows] * OPPOSED_DISTANCE / 2
            return _Spots(places[rows], np.hstack(keys))

        is_inside = (exact >= 0).all(1)
        counts = np.array([(is_missed & is_inside).sum(), is_inside.sum()])
        some = np.flatnonzero(~is_missed)[::NEIGHBOUR_STRIDE]
        return spots(some), spots(np.flatnonzero(is_missed)), counts

    def fill(self, known: _Spots, missed: _Spots) -> None:
        """Give the texels that found no source the mean of their nearest neighbours that did."""
        if len(missed.places) == 0 or len(known.places) == 0:
            return
        ranks = list(range(1, min(NEIGHBOURS, len(known.places)) + 1))
        tree = cKDTree(known.keys, balanced_tree=False, compact_nodes=False)
        # Texels that lie side by side share one search.
        _, rows = tree.query(missed.keys[::4], ranks, eps=0.2, workers=thread_count())
        for name, image in self.images.by_name.items():
            if not _is_normal(name):
                means = image[known.places[rows]].mean(1, dtype=np.float32)
                image[missed.places] = means.repeat(4, 0)[: len(missed.places)]


def _joined(parts: Sequence[_Spots]) -> _Spots:
    return _Spots(*map(np.concatenate, zip(*parts, strict=True)))


def _constant_layer(name: str, encoded: Array) -> Layer:
    return Layer(tuple((to_linear(encoded) if is_srgb(name) else encoded).tolist()))


def transferred(
    donors: Sequence[Donor],
    light: Mesh,
    pixel: float,
    report: Reporter,
    posed: Mesh | None = None,
    also: Collection[str] = (),
    reach: float | None = None,
) -> Transferred:
    """Return the donors' look on a light mesh, for a view whose pixels are so long in its units.

    `posed` is the same mesh as it lies on the donors, if that differs. The channels in `also` get
    images even where they do not vary. `reach` is how far from it they may lie, if that is known.
    """
    if reach is not None and not 0 < reach < np.inf:
        raise HKTexError(f"The reach must be a length above 0, not {reach!r}.")
    report("Lining up", 0)
    varying = _varying(donors) | set(also)
    names = [name for name in CHANNELS if name in varying] + sorted(varying - set(CHANNELS))
    painter = _Painter(donors, names, light, posed or light, TEXEL_PIXELS * pixel, reach)
    batches = painter.images.atlas.batches()
    results = []
    at_once = 2 * thread_count()
    for first in range(0, len(batches), at_once):
        report("Reading the sources", first / len(batches))
        results += each(
            lambda faces: painter.paint(painter.images.atlas.texels(faces)),
            batches[first : first + at_once],
        )
    known, missed, counts = zip(*results, strict=True)
    painter.fill(_joined(known), _joined(missed))

    notes = []
    missed_count, count = np.sum(counts, 0)
    if missed_count > LEAST_NOTED_SHARE * count:
        notes.append(
            f"{missed_count / count:.1%} of the surface has no source near it, and took the look of "
            "its neighbours."
        )
    for donor in itertools.compress(donors, ~painter.has_given):
        notes.append(f'"{donor.name}" gave nothing: it is covered, or needs a larger reach.')
    if painter.projection.is_inside_out:
        notes.append("The source's normals point the other way, and were turned round.")
    constants = {name for donor in donors for name in donor.constants} - varying
    layers = {
        name: _constant_layer(name, donors[0].constant(name))
        for name in sorted(constants)
        if not _is_normal(name)
    }
    return Transferred(layers | painter.images.layers(), tuple(notes))


def resampled(values: Field, texel: float) -> dict[str, Layer]:
    """Return a field as images on its own mesh, at texels of this side in the mesh's units."""
    donor = Donor(values, {})
    names = [name for name, _ in values.layout.channels]
    images = _Images([donor], names, FaceAtlas(values.mesh, texel))

    def paint(batch: Array) -> None:
        places, faces, weights = images.atlas.texels(batch)
        for name, found in donor.sample(names, faces, weights).items():
            images.store(name, places, found)

    each(paint, images.atlas.batches())
    return images.layers()
