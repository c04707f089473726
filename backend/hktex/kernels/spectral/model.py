"""The spectral model: the paper's kernels, compiled to footprints."""

from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from hktex.kernels.model import Footprints, KernelModel, Kernels, Recipe
from hktex.kernels.profile import least_heat
from hktex.kernels.spectral import footprints, heat
from hktex.kernels.spectral.basis import ANISOTROPIES, NODES, Basis
from hktex.kernels.spectral.cache import get_basis
from hktex.kernels.spectral.footprints import (
    ANGLE,
    ANISOTROPY,
    BY_X,
    BY_Y,
    SHAPE_SHARPNESS,
    SHAPE_THRESHOLD,
    VALUE,
    Triangles,
)
from hktex.kernels.spectral.neighbours import nearest_sources
from hktex.kernels.spectral.operators import AREA
from hktex.progress import Reporter
from hktex.surface.geodesics import Walk
from hktex.surface.grid import cell_centres, describe_cells, make_grid
from hktex.surface.instancing import Instancing
from hktex.surface.mesh import Mesh
from hktex.surface.normals import turns_between
from hktex.utils.arrays import Array, DeviceArray, like, run_starts
from hktex.utils.malformed import Malformed

# Stored format, down to SUPPORT_MARGIN.
# About how fast -log(heat) grows with squared distance on a surface of area 1, at power 1.
FALLOFF = 40 * AREA
# Step units of the angle and of the logarithms of 1 + anisotropy, 1 - threshold and sharpness.
UNITS = np.array([1.0, 2.0, 2.0, 4.0])
PAPER_BOUNDS = np.array([[0, ANISOTROPIES[0], 0.3, 10], [np.pi, ANISOTROPIES[-1], 1 - 1e-6, 200]])
MAX_SHARPNESS = 5000
# Footprints are kept down to this multiple of their support's depth, for the moves to come.
SUPPORT_MARGIN = 1.3

SPLIT_RADIUS = 0.15  # how far the halves of a split kernel move, against its extent
SPLIT_SHRINK = 1.6  # by which their extent is divided


@dataclass(frozen=True)
class Options:
    """Options define the kernels, besides their own parameters. A file stores all of them."""

    modes: int
    frames: str
    diffusion_time: float
    biharmonic_weight: float  # 1 / (2 σ²)
    power: float
    neighbours: int
    blend_limit: int  # 0 for none
    search_cell: float
    paper_bounds: bool

    @staticmethod
    def checked(given: dict[str, Any]) -> "Options":
        ranges = {
            "modes": (1, 1024),
            "diffusion_time": (0, 100),
            "biharmonic_weight": (0, 1e9),
            "power": (1e-3, 1e3),
            "neighbours": (1, 1000),
            "blend_limit": (0, 1000),
            "search_cell": (5e-4, 10),
            "paper_bounds": (0, 1),
        }
        kinds = {field.name: field.type for field in fields(Options)}
        if given.keys() != kinds.keys() or given["frames"] not in ("curvature", "smooth"):
            raise Malformed("the spectral options are incomplete")
        for name, (low, high) in ranges.items():
            if type(given[name]) is not kinds[name] or not low <= given[name] <= high:
                raise Malformed(f"{name} must be from {low:g} to {high:g}")
        return Options(**given)


def _to_logs(shapes: Array) -> Array:
    angle, anisotropy, threshold, sharpness = shapes.T
    return np.stack([angle, np.log1p(anisotropy), np.log1p(-threshold), np.log(sharpness)], 1)


class SpectralModel(KernelModel):
    """This model has the paper's kernels.

    A kernel's angle is measured from the frame field, so it does not turn as the source walks.
    """

    name = "spectral"
    has_gains = has_basis = True

    def __init__(
        self,
        mesh: Mesh,
        options: Options,
        report: Reporter,
        basis: Basis | None = None,
        vectors: int = 0,
    ) -> None:
        super().__init__(mesh, mesh.radial, vectors)
        self.settings = options
        self.blend_limit = options.blend_limit or None
        self.basis = basis or get_basis(mesh, options.modes, options.frames, report)
        self._falloff = FALLOFF * options.power
        self._vectors_on_device = None
        corners = self.basis.embedding[mesh.welded]
        self._triangles = footprints.embedded_triangles(
            corners * np.sqrt(options.biharmonic_weight * options.power)
        )
        grid = make_grid(mesh, options.search_cell)
        self._query_faces, weights = cell_centres(grid, describe_cells(mesh, grid))
        self._queries = np.einsum(
            "nc,ncm->nm", weights.astype(np.float32), corners[self._query_faces]
        )
        self._face_component = self.basis.component[mesh.welded[:, 0]]

    @classmethod
    def build(
        cls, instancing: Instancing, seams: Array, recipe: Recipe, report: Reporter
    ) -> "SpectralModel":
        return cls(
            instancing.prototype_mesh,
            Options.checked(recipe.options),
            report,
            vectors=recipe.vectors,
        )

    def options(self) -> dict[str, Any]:
        return asdict(self.settings)

    def sources(self, kernels: Kernels) -> heat.Sources:
        barycentrics = self.mesh.to_barycentrics(kernels.faces, kernels.points).clip(0, 1)
        barycentrics = (barycentrics / barycentrics.sum(1, keepdims=True)).astype(np.float32)
        weights = heat.grid_weights(kernels.shapes[:, ANGLE], kernels.shapes[:, ANISOTROPY])
        return heat.Sources(self.mesh.welded[kernels.faces], barycentrics, *weights)

    def _candidates(
        self, kernels: Kernels, embedded: Array, values: DeviceArray
    ) -> tuple[Array, Array]:
        """Return the sorted (kernel, face) pairs in which the source is among the nearest to part
        of the face.
        """
        owners = self._face_component[kernels.faces]
        asked = self._face_component[self._query_faces]
        keys = []
        for component in np.unique(owners):
            members = np.flatnonzero(owners == component)
            queries = np.flatnonzero(asked == component)
            found = nearest_sources(
                embedded[members], self._queries[queries], self.settings.neighbours, values
            )
            keys.append((members[found] << 32 | self._query_faces[queries, None]).ravel())
        pairs = np.sort(np.concatenate([np.zeros(0, np.int64), *keys]))
        pairs = pairs[run_starts(pairs)]
        return pairs >> 32, pairs & 0xFFFFFFFF

    def _heat(
        self, sources: heat.Sources, kernels: Array, vertices: Array, values: DeviceArray
    ) -> Array:
        basis, time = self.basis, self.settings.diffusion_time
        if isinstance(values, np.ndarray):
            return heat.fused_heat(basis, sources, time, kernels, vertices)
        if self._vectors_on_device is None:
            self._vectors_on_device = like(
                basis.vectors.reshape(len(basis.vectors), NODES, -1), values
            )
        return heat.tensor_heat(self._vectors_on_device, basis, sources, time, kernels, vertices)

    def footprints(self, kernels: Kernels, values: DeviceArray) -> Footprints:
        """Compute heat = (L * exp(-w d²)) ** power at the corners of the faces that it reaches.

        L = h(p, source) / h(source, source) is the normalised heat kernel, which is linear in a
        face, d the biharmonic distance and w its weight.
        """
        sources = self.sources(kernels)
        embedding = self.basis.embedding
        options = self.settings
        embedded = np.einsum("kc,kcm->km", sources.barycentrics, embedding[sources.corners])
        kernel, face = self._candidates(kernels, embedded, values)
        keys, pair = np.unique(
            (kernel[:, None] << 32 | self.mesh.welded[face]).ravel(), return_inverse=True
        )
        pair = pair.reshape(-1, 3)
        at = (keys >> 32, keys & 0xFFFFFFFF)
        warmth = self._heat(sources, *at, values)
        distance = (
            footprints.pair_distances(embedding, sources.corners, embedded, *at)
            * options.biharmonic_weight
        )
        if options.power != 1:
            # L to a power is not linear. Near 1, where it counts, it is exp(power * (L - 1)).
            unit = np.eye(1, heat.TERMS, dtype=np.float32)
            warmth, distance = 0 * warmth + unit, options.power * (distance - warmth + unit)

        floor = (
            least_heat(kernels.shapes[:, SHAPE_SHARPNESS], kernels.shapes[:, SHAPE_THRESHOLD])
            ** SUPPORT_MARGIN
        )
        triangles = Triangles(*(part[face] for part in self._triangles))
        kept = np.flatnonzero(
            footprints.peak_bound(triangles, warmth[:, VALUE][pair], distance[:, VALUE][pair])
            > floor[kernel]
        )
        kernel = kernel[kept]
        face = face[kept]
        triangles = Triangles(*(part[kept] for part in triangles))
        rows = footprints.coefficients(triangles, warmth[pair[kept]], distance[pair[kept]])

        base, along, height = self.mesh.frames[kernels.faces][kernel].T[..., None]
        # From derivatives by barycentrics to those by the frame's x and y:
        # second = (x - along * third) / base, and third = y / height.
        rows[..., BY_X] /= np.maximum(base, 1e-9)
        rows[..., BY_Y] = (rows[..., BY_Y] - rows[..., BY_X] * along) / np.maximum(height, 1e-9)
        carried = slice(None if self.vectors else 0)
        turns = turns_between(self.mesh, kernels.faces[kernel[carried]], face[carried])
        return footprints.LinearisedFootprints(
            kernel.astype(np.int32),
            face.astype(np.int32),
            turns.astype(np.float32),
            triangles,
            rows,
            values,
        )

    def round_shapes(self, radii: Array, angles: Array) -> Array:
        depth = np.clip(self._falloff * radii**2, 1e-3, 0.7)
        shapes = np.stack([angles, np.full(len(radii), 15.0), 1 - depth, 3 / depth], 1)
        return shapes.clip(*PAPER_BOUNDS) if self.settings.paper_bounds else shapes

    def random_shapes(
        self, kernels: Kernels, spacing: float, least_threshold: float, rng: np.random.Generator
    ) -> Array:
        angle, anisotropy, threshold, sharpness = rng.random((4, len(kernels)))
        threshold = (
            least_threshold + (PAPER_BOUNDS[1, SHAPE_THRESHOLD] - least_threshold) * threshold**0.7
        )
        return np.stack(
            [np.pi * angle, 1 + 99 * anisotropy, threshold, 10 + 40 * sharpness**0.5], 1
        )

    def bounds(self, spacing: float) -> tuple[Array, Array]:
        low, high = PAPER_BOUNDS.copy()
        if not self.settings.paper_bounds:
            depth = np.clip(self._falloff * spacing**2, 2e-3, 0.7)
            low[SHAPE_THRESHOLD] = 1 - depth
            high[SHAPE_THRESHOLD] = 1 - 2e-4
            low[SHAPE_SHARPNESS] = max(3 / depth, 10)
            high[SHAPE_SHARPNESS] = MAX_SHARPNESS
        return low, high

    def step_axes(self, shapes: Array) -> Array:
        return np.zeros(len(shapes))

    def step_units(self, shapes: Array) -> Array:
        _, anisotropy, threshold, sharpness = shapes.T
        radius = np.sqrt((1 - threshold + 1 / sharpness) / self._falloff)
        natural = np.stack([np.ones(len(shapes)), 1 + anisotropy, 1 - threshold, sharpness], 1)
        return np.column_stack([radius, radius, natural * UNITS])

    def transported(self, shapes: Array, walk: Walk) -> Array:
        return shapes

    def extents(self, shapes: Array) -> Array:
        return 1 - shapes[:, SHAPE_THRESHOLD]

    def halves(self, kernels: Kernels) -> tuple[Array, Array, Array]:
        shapes = kernels.shapes.copy()
        extent = self.extents(kernels.shapes)
        shapes[:, SHAPE_THRESHOLD] = 1 - extent / SPLIT_SHRINK
        return (
            self.basis.frames[kernels.faces] + shapes[:, ANGLE],
            extent * SPLIT_RADIUS / AREA**0.5,
            shapes,
        )

    def shape_codes(self, shapes: Array, precision: Array) -> Array:
        return np.round(_to_logs(shapes) / (UNITS * precision[:, None])).astype(np.int64)

    def coded_shapes(self, codes: Array, precision: Array) -> Array:
        angle, anisotropy, depth, sharpness = np.clip(codes * UNITS * precision[:, None], -20, 20).T
        shapes = np.stack([angle, np.expm1(anisotropy), -np.expm1(depth), np.exp(sharpness)], 1)
        return shapes.clip(PAPER_BOUNDS[0], [*PAPER_BOUNDS[1, :3], MAX_SHARPNESS])
