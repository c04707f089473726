"""The local model: the short-time limit of the anisotropic heat kernel, on an unfolded chart."""

from typing import NamedTuple

import numpy as np

from hktex.kernels.charts import Charts, chart_starts, splice, unfold
from hktex.kernels.local_warps import profiles_of, pulled_back
from hktex.kernels.model import (
    GEOMETRY_WIDTH,
    OFFSET,
    OFFSET_X,
    OFFSET_Y,
    SHAPE,
    SHARPNESS,
    Footprints,
    Geometry,
    KernelModel,
    Kernels,
    Recipe,
)
from hktex.kernels.profile import least_heat
from hktex.progress import Reporter
from hktex.surface.geodesics import Walk
from hktex.surface.instancing import Instancing
from hktex.surface.mesh import Mesh
from hktex.surface.topology import radial_cycles
from hktex.utils.arrays import Array, DeviceArray, like, namespace, rotate

# Shape columns. Heat falls to 1/e at exp(LOG_ALONG) along the axis and exp(LOG_ACROSS) across it.
ANGLE, LOG_ALONG, LOG_ACROSS, LOG_SHARPNESS = range(4)
SCALES = [LOG_ALONG, LOG_ACROSS]
# Columns of the shape codes.
ANGLE_CODE, ASPECT_CODE, SCALE_CODE, SHARPNESS_CODE = range(4)

# Stored format: the soft step's threshold, and how far a chart reaches past its kernel.
FIXED_THRESHOLD = 0.3
CHART_MARGIN = 1.15
# Stored format: step units of the log scales and the log sharpness, and a round kernel's angle.
SCALE_UNIT = 1.0
SHARPNESS_UNIT = 4.0
ROUND_ASPECT = 0.25
# Stored format: the ranges to which decoded shapes are clamped.
LOG_ASPECT_RANGE = (0, 12)
LOG_SCALE_RANGE = (-16, 2)
LOG_SHARPNESS_RANGE = (0.5, 5.0)

SHRINK_STEP = 0.1
# Makes a kernel's extent that of a spectral kernel of the same size.
EXTENT_PER_AREA = 320


def _angle_unit(log_aspect: Array) -> Array:
    """Return the step of a kernel's angle, in radians.

    A thin kernel's tips move far when it turns; a round one does not change at all.
    """
    return 1 / (np.sinh(np.abs(log_aspect)) + ROUND_ASPECT)


def mapped_shapes(shapes: Array, maps: Array) -> Array:
    """Return the shapes after their planes have gone through (K, 2, 2) linear maps."""
    along, across = (
        rotate(np.exp(shapes[:, [column]]) * axis, shapes[:, ANGLE])
        for column, axis in ((LOG_ALONG, [1, 0]), (LOG_ACROSS, [0, 1]))
    )
    axes, scales, _ = np.linalg.svd(maps @ np.stack([along, across], 2))
    angles = np.arctan2(axes[:, 1, 0], axes[:, 0, 0])
    log_scales = np.log(scales + 1e-7)
    return np.column_stack([angles, log_scales, shapes[:, LOG_SHARPNESS]])


def alpha_areas(shapes: Array) -> Array:
    """Estimate the (K,) integral of each kernel's squared alpha."""
    return np.pi * np.exp(shapes[:, LOG_ALONG] + shapes[:, LOG_ACROSS])


def cap_strained(
    shapes: Array, strain: Array, greatest: Array, max_strain: Array, pace: float
) -> None:
    """Stop kernels from wrapping around tight curves, where a chart folds and turns erratic."""
    log_size = np.maximum(shapes[:, LOG_ALONG], shapes[:, LOG_ACROSS])
    shrunk = log_size - SHRINK_STEP * pace * (strain > max_strain)
    cap = np.where(strain > 0.7 * max_strain, shrunk, np.inf)
    for column in SCALES:
        np.minimum(greatest[:, column], cap, out=greatest[:, column])


class _Warp(NamedTuple):
    """In the chart, u = u_x (x - source's x) + u_y (y - source's y), and v is alike."""

    u_x: DeviceArray
    u_y: DeviceArray
    v_x: DeviceArray
    v_y: DeviceArray
    slimness: DeviceArray  # σ across / σ along
    sharpness: DeviceArray


class LocalFootprints(Footprints):
    def __init__(self, charts: Charts, strain: Array, shapes: Array, values: DeviceArray) -> None:
        self.unfolded = charts
        self.strain = strain
        self._shapes = shapes
        self.kernel = charts.kernel
        self.face = charts.face
        self.turns = charts.turns
        self.start = chart_starts(charts, len(shapes))
        self._charts = like(charts.maps, values)
        self._no_gains = like(np.zeros((0, 3), np.float32), values)
        self._chart_angles = like(shapes[:, ANGLE].astype(np.float32), values)
        self._last: tuple[Array | None, Array] = None, shapes

    @staticmethod
    def of(model: "LocalModel", kernels: Kernels, values: DeviceArray) -> "LocalFootprints":
        shapes = kernels.shapes.astype(np.float64)
        heat = least_heat(np.exp(shapes[:, LOG_SHARPNESS]), FIXED_THRESHOLD)
        radii = np.exp(shapes[:, SCALES]) * (CHART_MARGIN * np.sqrt(-np.log(heat)))[:, None]
        charts, strain = unfold(
            model.mesh,
            model.radial,
            kernels.faces,
            kernels.points,
            shapes[:, ANGLE],
            radii,
            model.version >= 3,
            model.vectors > 0,
        )
        return LocalFootprints(charts, strain, shapes, values)

    def spliced(
        self, other: "LocalFootprints", sources: Array, values: DeviceArray
    ) -> "LocalFootprints":
        """Return the footprints of the kernels `sources`, which count through these and then
        `other`.
        """
        charts = splice([(self.unfolded, self.start), (other.unfolded, other.start)], sources)
        strain = np.r_[self.strain, other.strain]
        shapes = np.r_[self._shapes, other._shapes]
        return LocalFootprints(charts, strain[sources], shapes[sources], values)

    @property
    def areas(self) -> Array:
        return alpha_areas(self._shapes)

    def tighten(self, greatest: Array, max_strain: Array, pace: float) -> None:
        cap_strained(self._shapes, self.strain, greatest, max_strain, pace)

    def _warp(self, values: DeviceArray) -> _Warp:
        xp = namespace(values)
        shapes = values[:, SHAPE]
        turn = shapes[:, ANGLE] - self._chart_angles
        cos = xp.cos(turn)
        sin = xp.sin(turn)
        per_along = xp.exp(-shapes[:, LOG_ALONG])
        per_across = xp.exp(-shapes[:, LOG_ACROSS])
        return _Warp(
            u_x=cos * per_along,
            u_y=sin * per_along,
            v_x=-sin * per_across,
            v_y=cos * per_across,
            slimness=per_along / per_across,
            sharpness=xp.exp(shapes[:, LOG_SHARPNESS]),
        )

    def _profiles(self, values: Array) -> Array:
        """Return the kernels' profiles.

        They are cached, as a step asks twice for those of one array.
        """
        if values is not self._last[0]:
            rows = np.ascontiguousarray(values, np.float32)
            self._last = values, profiles_of(rows, self._chart_angles, FIXED_THRESHOLD)
        return self._last[1]

    def geometry(self, values: DeviceArray) -> Geometry:
        if isinstance(values, np.ndarray):
            return Geometry(self._charts, self._no_gains, self._profiles(values))
        xp = namespace(values)
        x, y = values[:, OFFSET_X], values[:, OFFSET_Y]
        u_x, u_y, v_x, v_y, _, sharpness = self._warp(values)
        warp = [-(u_x * x + u_y * y), u_x, u_y, -(v_x * x + v_y * y), v_x, v_y]
        profiles = xp.stack([*warp, sharpness, xp.full_like(x, FIXED_THRESHOLD)], 1)
        return Geometry(self._charts, self._no_gains, profiles)

    def backward(self, values: DeviceArray, gradient: Geometry) -> DeviceArray:
        if isinstance(values, np.ndarray):
            return pulled_back(values, self._profiles(values), gradient.profiles)
        xp = namespace(values)
        x = values[:, OFFSET_X]
        y = values[:, OFFSET_Y]
        u_x, u_y, v_x, v_y, slimness, sharpness = self._warp(values)
        d_u, d_ux, d_uy, d_v, d_vx, d_vy = (
            gradient.profiles[:, column] for column in range(SHARPNESS)
        )
        d_ux = d_ux - d_u * x
        d_uy = d_uy - d_u * y
        d_vx = d_vx - d_v * x
        d_vy = d_vy - d_v * y
        columns = [
            -(d_u * u_x + d_v * v_x),
            -(d_u * u_y + d_v * v_y),
            (d_ux * v_x + d_uy * v_y) * slimness - (d_vx * u_x + d_vy * u_y) / slimness,
            -(d_ux * u_x + d_uy * u_y),
            -(d_vx * v_x + d_vy * v_y),
            gradient.profiles[:, SHARPNESS] * sharpness,
        ]
        return xp.stack(columns, 1)


class LocalModel(KernelModel):
    """This model has elliptical kernels, whose axes and offsets travel with them by parallel
    transport.
    """

    name = "local"
    keeps_charts = supports_seams = supports_instancing = True

    def __init__(
        self,
        mesh: Mesh,
        radial: Array,
        log_unit: float = 0.0,
        vectors: int = 0,
        version: int = 3,
    ) -> None:
        """Make the model on a mesh.

        `log_unit` is the logarithm of the mesh's unit of length, in that of the codes.
        """
        super().__init__(mesh, radial, vectors)
        self.version = version
        if version >= 3:
            self.shape_order = ASPECT_CODE, ANGLE_CODE, SCALE_CODE, SHARPNESS_CODE
        self._log_unit = log_unit

    @classmethod
    def build(
        cls, instancing: Instancing, seams: Array, recipe: Recipe, report: Reporter
    ) -> "LocalModel":
        # Codes are in the whole mesh's unit, so they hold whichever faces are instances.
        mesh = instancing.prototype_mesh
        radial = radial_cycles(mesh.welded, seams) if len(seams) else mesh.radial
        log_unit = float(np.log(mesh.scale / instancing.mesh.scale))
        return cls(mesh, radial, log_unit, recipe.vectors, recipe.version)

    def footprints(self, kernels: Kernels, values: DeviceArray) -> Footprints:
        return LocalFootprints.of(self, kernels, values)

    def round_shapes(self, radii: Array, angles: Array) -> Array:
        log_radii = np.log(radii)
        return np.stack([angles, log_radii + 0.1, log_radii - 0.1, np.full(len(radii), 1.5)], 1)

    def extents(self, shapes: Array) -> Array:
        return EXTENT_PER_AREA * np.exp(2 * shapes[:, SCALES].max(1))

    def halves(self, kernels: Kernels) -> tuple[Array, Array, Array]:
        shapes = kernels.shapes.copy()
        scales = kernels.shapes[:, SCALES]
        shapes[np.arange(len(shapes)), LOG_ALONG + scales.argmax(1)] -= np.log(1.6)
        return shapes[:, ANGLE] + np.pi / 2 * scales.argmax(1), np.exp(scales.max(1)) / 2, shapes

    def bounds(self, spacing: float) -> tuple[Array, Array]:
        least = np.log(spacing / 300)
        greatest = np.log(spacing)
        softest, sharpest = LOG_SHARPNESS_RANGE
        low = np.array([-np.inf, least, least, softest])
        return low, np.array([np.inf, greatest, greatest, sharpest])

    def step_axes(self, shapes: Array) -> Array:
        return shapes[:, ANGLE]

    def step_units(self, shapes: Array) -> Array:
        units = np.empty((len(shapes), GEOMETRY_WIDTH))
        units[:, OFFSET] = np.exp(shapes[:, SCALES])
        shape_units = units[:, SHAPE]
        shape_units[:, ANGLE] = _angle_unit(shapes[:, LOG_ALONG] - shapes[:, LOG_ACROSS])
        shape_units[:, SCALES] = SCALE_UNIT
        shape_units[:, LOG_SHARPNESS] = SHARPNESS_UNIT
        return units

    def transported(self, shapes: Array, walk: Walk) -> Array:
        return np.column_stack([walk.transport_angles(shapes[:, ANGLE]), shapes[:, 1:]])

    def shape_codes(self, shapes: Array, precision: Array) -> Array:
        log_scales = shapes[:, SCALES] + self._log_unit
        scales = np.round(log_scales / (SCALE_UNIT * precision[:, None]))
        # Naming the longer axis "along" saves a bit per kernel.
        angles = shapes[:, ANGLE] + np.pi / 2 * (shapes[:, LOG_ALONG] < shapes[:, LOG_ACROSS])
        angles = (angles + np.pi / 2) % np.pi - np.pi / 2
        aspect = np.abs(scales[:, 0] - scales[:, 1])
        angle_step = precision * _angle_unit(aspect * SCALE_UNIT * precision)
        columns = [
            np.round(angles / angle_step),
            aspect,
            scales.max(1),
            np.round(
                (shapes[:, LOG_SHARPNESS] - LOG_SHARPNESS_RANGE[0]) / (SHARPNESS_UNIT * precision)
            ),
        ]
        return np.stack(columns, 1).astype(np.int64)

    def coded_shapes(self, codes: Array, precision: Array) -> Array:
        angle, log_aspect, log_along, sharpness = (codes * precision[:, None]).T
        log_aspect = np.clip(log_aspect * SCALE_UNIT, *LOG_ASPECT_RANGE)
        log_along = np.clip(log_along * SCALE_UNIT, *LOG_SCALE_RANGE) - self._log_unit
        log_sharpness = np.clip(
            LOG_SHARPNESS_RANGE[0] + sharpness * SHARPNESS_UNIT, *LOG_SHARPNESS_RANGE
        )
        columns = [
            angle * _angle_unit(log_aspect),
            log_along,
            log_along - log_aspect,
            log_sharpness,
        ]
        return np.stack(columns, 1)

    def shape_contexts(self, column: int, codes: Array, levels: Array) -> Array:
        if column != ANGLE_CODE or self.version < 3:
            return levels
        # About twice log2 of the number of angles that a kernel can have.
        return 2 * levels + np.minimum(4 * codes[:, ASPECT_CODE] >> levels, 8)

    def offset_contexts(self, codes: Array, levels: Array) -> tuple[Array, Array]:
        along = codes[:, SCALE_CODE]
        across = codes[:, SCALE_CODE] - codes[:, ASPECT_CODE]
        # 3 / 2 stands in for 1 / ln 2: a context is about log2 of the lattice step.
        return (3 * along >> levels + 1) - levels, (3 * across >> levels + 1) - levels

    def area_contexts(self, codes: Array, levels: Array) -> Array:
        return 3 * (2 * codes[:, SCALE_CODE] - codes[:, ASPECT_CODE]) >> levels + 1
