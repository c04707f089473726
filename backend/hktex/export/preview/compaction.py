"""Turn a texture's footprint table into a panel table of few bytes and short lists."""

from typing import NamedTuple

import numpy as np

from hktex.export.preview.panel_table import PanelTable, Points, compare, entry_ranks
from hktex.export.preview.panels import Panels
from hktex.export.preview.records import Cells, Listed, Reached, list_records
from hktex.kernels.model import PER_X, PER_Y, SHARPNESS, THRESHOLD, WARP_U, WARP_V
from hktex.kernels.profile import least_heat, step_terms
from hktex.look.sensitivity import Sensitivity
from hktex.shading import fused
from hktex.surface.grid import MAX_CELLS_ALONG
from hktex.surface.normals import nearest_turns, turned
from hktex.texture import Texture
from hktex.utils.arrays import Array, affine_maps
from hktex.utils.colour import psnr

SLOT_COUNTS = (4, 6, 8, 10, 12, 16, 20, 24, 28, 32, 40, 48, 64)
# The preview takes the fewest slots whose dropped kernels leave a lit picture this PSNR.
SLOT_PSNR = 50.0
# A table is compared with the texture at so many points, and at one more on each face.
POINTS_A_KERNEL = 30
POINT_COUNTS = 20_000, 200_000
# A panel's density of kernels counts as if it had this many more, at the mesh's mean density.
PRIOR_KERNELS = 4
# Where kernels crowd in a part of a panel, its cells are up to this many times as many.
MOST_CROWDING = 16
SQUARE_SHARES = 4  # crowding is counted in squares of so many kernels' shares of a panel
# A kernel's values count as at least this large, as it also covers others.
LEAST_CONTRAST = 0.04
# EEVEE clamps texels to a little more than this.
LARGEST_TERM = 65_000.0
# The values of an affine map of the barycentrics, (constant, per x, per y), at the three corners.
AT_CORNERS = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1]], np.float32)


class Effort(NamedTuple):
    """This says how many bytes a table may spend."""

    cell_size: float  # in distances between the kernels of the cell's panel
    # One more record must mend such a squared error of a value, over one kernel's share of the
    # surface: where it halves another, and where it belongs to a face that leaves its panel.
    record_price: float
    face_price: float


class Shortened(NamedTuple):
    table: PanelTable
    slots: int
    agreement: float  # the PSNR of a lit picture against the texture's, as estimated


def _points_on(texture: Texture) -> Points:
    """Return points on every face, with errors weighted by what they would do to a lit picture."""
    mesh = texture.instancing.prototype_mesh
    rng = np.random.default_rng(0)
    total = np.clip(POINTS_A_KERNEL * texture.kernels, *POINT_COUNTS)
    counts = 1 + (total * mesh.areas + rng.random(len(mesh.areas))).astype(int)
    faces = np.arange(len(counts)).repeat(counts)
    barycentrics = rng.dirichlet([1, 1, 1], len(faces))
    layout = texture.layout
    wanted = fused.evaluate(texture.table, faces, barycentrics)
    fitted = layout.to_fitted(wanted.clip(*layout.limits()))
    weights = Sensitivity(layout, texture.header.constants)(fitted.T).T / layout.mapping()[1] ** 2
    weights = np.ascontiguousarray(weights * (mesh.areas / counts)[faces, None])
    return Points(faces, barycentrics, wanted, weights)


class Compactor:
    """A compactor makes panel tables of one texture, and compares them with it."""

    def __init__(self, texture: Texture) -> None:
        self._texture = texture
        self._mesh = mesh = texture.instancing.prototype_mesh
        table = texture.table
        geometry, colours, _ = table.coefficients
        cell_faces = np.arange(len(mesh.faces)).repeat(np.diff(table.grid.first))
        faces = np.full(len(table.lists.kernel), -1)
        faces[table.lists.entries] = cell_faces.repeat(np.diff(table.lists.start))
        self._footprints = np.flatnonzero(faces >= 0)
        self._kernels = kernels = table.lists.kernel[self._footprints]
        profiles = geometry.profiles.astype(np.float64)
        sharpness, threshold = profiles[:, SHARPNESS], profiles[:, THRESHOLD]
        reach = -np.log(least_heat(sharpness, threshold))
        terms = step_terms(sharpness, threshold)
        self._steps = np.column_stack([sharpness, threshold, *terms, reach])

        charts = geometry.charts[self._footprints].reshape(-1, 2, 3) @ AT_CORNERS.T
        warps = geometry.profiles[:, WARP_U : WARP_V + 3].reshape(-1, 2, 3)[kernels]
        uvs = warps[..., PER_X : PER_Y + 1] @ charts + warps[..., :PER_X]
        contrasts = np.abs(colours).max(1, initial=LEAST_CONTRAST)
        # A sharper step is steeper, but over a narrower band.
        steepness = 0.2 + sharpness / 20
        self._reached = Reached(
            starts=np.searchsorted(kernels, np.arange(len(profiles) + 1)),
            radii=np.sqrt(reach.clip(0, None)),
            tolerances=1 / (steepness * contrasts**2 * max(len(profiles), 1)),
            faces=faces[self._footprints],
            uvs=np.ascontiguousarray(uvs.transpose(0, 2, 1)),
        )

        self._points = _points_on(texture)

    def _cell_counts(self, panels: Panels, cell_size: float) -> Array:
        """Return the (P, 2) columns and rows that suit the kernels of each panel."""
        homes, barycentrics = self._texture.decoded().surface_points(self._mesh)
        density = max(len(homes), 1)
        owners = panels.of[homes]
        counts = np.bincount(owners, minlength=len(panels.low))
        areas = np.bincount(panels.of, self._mesh.areas)
        densities = (counts + PRIOR_KERNELS) / (areas + PRIOR_KERNELS / density)
        # An evenly spread kernel has as many others in its square as that has shares.
        places = np.einsum("nc,ncd->nd", barycentrics, panels.corners[homes])
        squares = np.floor(places * np.sqrt(densities[owners, None] / SQUARE_SHARES))
        _, square, sizes = np.unique(
            np.column_stack([owners, squares]), axis=0, return_inverse=True, return_counts=True
        )
        others = np.bincount(owners, sizes[square.ravel()] - 1, len(counts))
        crowding = np.clip(others / (SQUARE_SHARES * np.maximum(counts, 1)), 1, MOST_CROWDING)
        per_length = np.sqrt(densities * crowding) / cell_size
        return np.round(panels.sizes * per_length[:, None]).clip(1, MAX_CELLS_ALONG).astype(int)

    def _cells(self, panels: Panels, counts: Array) -> Cells:
        scales = counts / panels.sizes
        corners = (panels.corners - panels.low[panels.of, None]) * scales[panels.of, None]
        first = np.r_[0, np.cumsum(counts.prod(1))]
        return Cells(counts, first, 1 / scales.prod(1), panels.of, corners)

    def _table_of(self, panels: Panels, cells: Cells, listed: Listed) -> PanelTable:
        table = self._texture.table
        _, colours, bases = table.coefficients
        kernels = self._kernels[listed.footprints]
        values = colours[kernels].astype(np.float64)
        if table.vectors:
            faces = self._reached.faces[listed.footprints]
            leans = values[:, -2 * table.vectors :]
            leans[:] = turned(leans, table.turns[self._footprints[listed.footprints]])
            leans[:] = turned(leans, nearest_turns(self._mesh, faces, panels.corners[faces]))
        panel_bases = np.zeros((len(panels.low), bases.shape[1]))
        panel_bases[panels.of] = bases[table.face_base]
        owners, records = listed.pairs.T
        start = np.r_[0, np.cumsum(np.bincount(owners, minlength=cells.first[-1]))]
        entries = records[np.argsort(owners, kind="stable")]
        maps = listed.maps.clip(-LARGEST_TERM, LARGEST_TERM)
        return PanelTable(cells, start, entries, maps, self._steps[kernels], values, panel_bases)

    def compact(self, panels: Panels, effort: Effort) -> PanelTable:
        """Return a table whose records each stand for many footprints."""
        cells = self._cells(panels, self._cell_counts(panels, effort.cell_size))
        reached = self._reached._replace(tolerances=self._reached.tolerances * effort.record_price)
        table = self._table_of(panels, cells, list_records(reached, cells))
        # Where a chart is torn, a record paints a whole cell of which its kernel has only a part.
        _, gains = compare(table, self._points_in(panels))
        return table.keeping(gains * len(self._steps) <= effort.face_price)

    def exact(self, panels: Panels) -> PanelTable:
        """Return the texture's own cells and footprints. Each face must be a panel."""
        table = self._texture.table
        cells = self._cells(panels, np.column_stack([table.grid.columns, table.grid.rows]))
        at_corners = self._reached.uvs
        if table.has_gains:
            gains = table.coefficients.geometry.gains[self._footprints] @ AT_CORNERS.T
            at_corners = np.dstack([at_corners, gains])
        maps = affine_maps(cells.corners[self._reached.faces], at_corners)
        owners = np.arange(cells.first[-1]).repeat(np.diff(table.lists.start))
        pairs = np.column_stack([owners, np.searchsorted(self._footprints, table.lists.entries)])
        return self._table_of(panels, cells, Listed(pairs, maps, np.arange(len(maps))))

    def _points_in(self, panels: Panels) -> Points:
        """Return the points, with their leans along the axes of these panels."""
        points, vectors = self._points, self._texture.layout.vectors
        if not vectors:
            return points
        turns = nearest_turns(self._mesh, np.arange(len(panels.of)), panels.corners)
        scalars, leans = np.split(points.wanted, [-2 * vectors], 1)
        return points._replace(wanted=np.hstack([scalars, turned(leans, turns[points.faces])]))

    def gains_alone(self, panels: Panels, table: PanelTable) -> tuple[Array, Array]:
        """Return what each face would mend as a panel of its own, as `Effort` counts it, and the
        records that it would take. Both are (F,).
        """
        errors, _ = compare(table, self._points_in(panels))
        gains = np.bincount(self._points.faces, errors) * len(self._steps)
        return gains, np.bincount(self._reached.faces, minlength=len(gains))

    def shortened(self, panels: Panels, table: PanelTable, slots: int | None) -> Shortened:
        """Return the table cut to so many slots, or else to the fewest that will do."""
        points = self._points_in(panels)
        ranks = entry_ranks(table, SLOT_COUNTS[0], points.weights.sum(0))
        allowed = compare(table, points)[0].sum() + 10 ** (-SLOT_PSNR / 10)
        counts = SLOT_COUNTS if slots is None else [slots]
        for count in counts:
            short = table.keeping(ranks < count)
            error = float(compare(short, points)[0].sum())
            if error <= allowed:
                break
        return Shortened(short, count, psnr(error))
