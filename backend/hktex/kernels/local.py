"""The local model: the short-time limit of the anisotropic heat kernel, on an unfolded chart."""

import numpy as np

from hktex.arrays import Array, DeviceArray, like, namespace, rotate
from hktex.kernels.charts import Charts, chart_starts, splice, unfold
from hktex.kernels.model import SHAPE, SHARPNESS, Footprints, Geometry, KernelModel, Kernels
from hktex.kernels.profile import least_heat
from hktex.surface.geodesics import Walk
from hktex.surface.mesh import Mesh
from hktex.surface.repeats import Repeats
from hktex.surface.topology import edge_rings

# Shape columns. Heat falls to 1/e at exp(LOG_ALONG) along the axis and exp(LOG_ACROSS) across it.
ANGLE, LOG_ALONG, LOG_ACROSS, LOG_SHARPNESS = range(4)
STEP_THRESHOLD = 0.3
CHART_MARGIN = 1.15
SHRINK_STEP = 0.1
# Makes a kernel's extent that of a spectral kernel of the same size.
EXTENT_PER_AREA = 320
# Step units of the log scales and of the log sharpness.
SCALE_UNIT, SHARPNESS_UNIT = 1.0, 4.0


def _angle_unit(log_aspect: Array) -> Array:
    """A thin kernel's tips move far when it turns; a round one does not change at all."""
    return 1 / (np.sinh(np.abs(log_aspect)) + 0.25)


def mapped_shapes(shapes: Array, maps: Array) -> Array:
    """The shapes after their planes have gone through (K, 2, 2) linear maps."""
    along, across = (
        rotate(np.exp(shapes[:, [column]]) * axis, shapes[:, ANGLE])
        for column, axis in ((LOG_ALONG, [1, 0]), (LOG_ACROSS, [0, 1]))
    )
    axes, scales, _ = np.linalg.svd(maps @ np.stack([along, across], 2))
    angles, log_scales = np.arctan2(axes[:, 1, 0], axes[:, 0, 0]), np.log(scales + 1e-7)
    return np.column_stack([angles, log_scales, shapes[:, LOG_SHARPNESS]])


class LocalFootprints(Footprints):
    def __init__(self, charts: Charts, strain: Array, shapes: Array, values: DeviceArray) -> None:
        self._unfolded, self._strain, self._shapes = charts, strain, shapes
        self.kernel, self.face, self.start = (
            charts.kernel,
            charts.face,
            chart_starts(charts, len(shapes)),
        )
        self._charts = like(charts.maps, values)
        self._no_gains = like(np.zeros((0, 3), np.float32), values)
        self._chart_angles = like(shapes[:, ANGLE].astype(np.float32), values)

    @staticmethod
    def of(model: KernelModel, kernels: Kernels, values: DeviceArray) -> "LocalFootprints":
        shapes = kernels.shapes.astype(np.float64)
        heat = least_heat(np.exp(shapes[:, LOG_SHARPNESS]), STEP_THRESHOLD)
        reach = CHART_MARGIN * np.sqrt(-np.log(heat))
        radii = np.exp(shapes[:, [LOG_ALONG, LOG_ACROSS]]) * reach[:, None]
        charts, strain = unfold(
            model.mesh, model.rings, kernels.faces, kernels.points, shapes[:, ANGLE], radii
        )
        return LocalFootprints(charts, strain, shapes, values)

    def spliced(
        self, other: "LocalFootprints", sources: Array, values: DeviceArray
    ) -> "LocalFootprints":
        """The footprints of the kernels `sources`, which count through these and then `other`."""
        charts = splice([(self._unfolded, self.start), (other._unfolded, other.start)], sources)
        strain, shapes = np.r_[self._strain, other._strain], np.r_[self._shapes, other._shapes]
        return LocalFootprints(charts, strain[sources], shapes[sources], values)

    @property
    def areas(self) -> Array:
        """(K,) about the integral of each kernel's squared alpha."""
        return np.pi * np.exp(self._shapes[:, LOG_ALONG] + self._shapes[:, LOG_ACROSS])

    def tighten(self, greatest: Array, max_strain: Array, pace: float) -> None:
        """Stop kernels from wrapping around tight curves, where a chart folds and turns erratic."""
        log_size = self._shapes[:, [LOG_ALONG, LOG_ACROSS]].max(1)
        shrunk = log_size - SHRINK_STEP * pace * (self._strain > max_strain)
        cap = np.where(self._strain > 0.7 * max_strain, shrunk, np.inf)
        for column in (LOG_ALONG, LOG_ACROSS):
            np.minimum(greatest[:, column], cap, out=greatest[:, column])

    def _warp(self, values: DeviceArray) -> tuple[DeviceArray, ...]:
        xp, shapes = namespace(values), values[:, SHAPE]
        turn = shapes[:, ANGLE] - self._chart_angles
        cos, sin = xp.cos(turn), xp.sin(turn)
        per_along, per_across = xp.exp(-shapes[:, LOG_ALONG]), xp.exp(-shapes[:, LOG_ACROSS])
        u_x, u_y, v_x, v_y = cos * per_along, sin * per_along, -sin * per_across, cos * per_across
        return u_x, u_y, v_x, v_y, per_along / per_across

    def geometry(self, values: DeviceArray) -> Geometry:
        xp, x, y = namespace(values), values[:, 0], values[:, 1]
        sharpness = xp.exp(values[:, SHAPE][:, LOG_SHARPNESS])
        self._latest = *self._warp(values), sharpness
        u_x, u_y, v_x, v_y, *_ = self._latest
        warp = [-(u_x * x + u_y * y), u_x, u_y, -(v_x * x + v_y * y), v_x, v_y]
        shapes = xp.stack([*warp, sharpness, xp.full_like(x, STEP_THRESHOLD)], 1)
        return Geometry(self._charts, self._no_gains, shapes)

    def backward(self, values: DeviceArray, gradient: Geometry) -> DeviceArray:
        xp, x, y = namespace(values), values[:, 0], values[:, 1]
        u_x, u_y, v_x, v_y, slimness, sharpness = self._latest
        d_u, d_ux, d_uy, d_v, d_vx, d_vy = (gradient.shapes[:, column] for column in range(6))
        d_ux, d_uy, d_vx, d_vy = d_ux - d_u * x, d_uy - d_u * y, d_vx - d_v * x, d_vy - d_v * y
        columns = [
            -(d_u * u_x + d_v * v_x),
            -(d_u * u_y + d_v * v_y),
            (d_ux * v_x + d_uy * v_y) * slimness - (d_vx * u_x + d_vy * u_y) / slimness,
            -(d_ux * u_x + d_uy * u_y),
            -(d_vx * v_x + d_vy * v_y),
            gradient.shapes[:, SHARPNESS] * sharpness,
        ]
        return xp.stack(columns, 1)


class LocalModel(KernelModel):
    """Elliptical kernels whose axes and offsets travel with them by parallel transport."""

    name, keeps_charts = "local", True

    def __init__(self, mesh: Mesh, rings: Array, log_unit: float = 0.0) -> None:
        """`log_unit` is the logarithm of the mesh's unit of length, in that of the codes."""
        super().__init__(mesh, rings)
        self._log_unit = log_unit

    @staticmethod
    def on_core(repeats: Repeats, cuts: Array) -> "LocalModel":
        """Codes are in the whole mesh's unit, so they hold whichever faces are shared."""
        core = repeats.core
        rings = edge_rings(core.welded, cuts) if len(cuts) else core.rings
        return LocalModel(core, rings, float(np.log(core.scale / repeats.mesh.scale)))

    def footprints(self, kernels: Kernels, values: DeviceArray) -> Footprints:
        return LocalFootprints.of(self, kernels, values)

    def round_shapes(self, radii: Array, angles: Array) -> Array:
        log_radii = np.log(radii)
        return np.stack([angles, log_radii + 0.1, log_radii - 0.1, np.full(len(radii), 1.5)], 1)

    def extents(self, shapes: Array) -> Array:
        return EXTENT_PER_AREA * np.exp(2 * shapes[:, [LOG_ALONG, LOG_ACROSS]].max(1))

    def halves(self, kernels: Kernels) -> tuple[Array, Array, Array]:
        shapes, scales = kernels.shapes.copy(), kernels.shapes[:, [LOG_ALONG, LOG_ACROSS]]
        shapes[np.arange(len(shapes)), LOG_ALONG + scales.argmax(1)] -= np.log(1.6)
        return shapes[:, ANGLE] + np.pi / 2 * scales.argmax(1), np.exp(scales.max(1)) / 2, shapes

    def bounds(self, spacing: float) -> tuple[Array, Array]:
        least, greatest = np.log(spacing / 300), np.log(spacing)
        return np.array([-np.inf, least, least, 0.5]), np.array([np.inf, greatest, greatest, 5.0])

    def step_axes(self, shapes: Array) -> Array:
        return shapes[:, ANGLE]

    def step_units(self, shapes: Array) -> Array:
        units = np.empty((len(shapes), 6))
        units[:, :2] = np.exp(shapes[:, [LOG_ALONG, LOG_ACROSS]])
        units[:, 2] = _angle_unit(shapes[:, LOG_ALONG] - shapes[:, LOG_ACROSS])
        units[:, 3:] = SCALE_UNIT, SCALE_UNIT, SHARPNESS_UNIT
        return units

    def transported(self, shapes: Array, walk: Walk) -> Array:
        return np.column_stack([walk.transport_angles(shapes[:, ANGLE]), shapes[:, 1:]])

    def shape_codes(self, shapes: Array, precision: Array) -> Array:
        log_scales = shapes[:, [LOG_ALONG, LOG_ACROSS]] + self._log_unit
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
            np.round((shapes[:, LOG_SHARPNESS] - 0.5) / (SHARPNESS_UNIT * precision)),
        ]
        return np.stack(columns, 1).astype(np.int64)

    def coded_shapes(self, codes: Array, precision: Array) -> Array:
        angle, log_aspect, log_along, sharpness = (codes * precision[:, None]).T
        log_aspect = np.clip(log_aspect * SCALE_UNIT, 0, 12)
        log_along = np.clip(log_along * SCALE_UNIT, -16, 2) - self._log_unit
        log_sharpness = np.clip(0.5 + sharpness * SHARPNESS_UNIT, 0.5, 5.0)
        columns = [
            angle * _angle_unit(log_aspect),
            log_along,
            log_along - log_aspect,
            log_sharpness,
        ]
        return np.stack(columns, 1)

    def offset_contexts(self, codes: Array, levels: Array) -> tuple[Array, Array]:
        along, across = codes[:, 2], codes[:, 2] - codes[:, 1]
        # 3 / 2 stands in for 1 / ln 2: a context is about log2 of the lattice step.
        return (3 * along >> levels + 1) - levels, (3 * across >> levels + 1) - levels

    def area_contexts(self, codes: Array, levels: Array) -> Array:
        return 3 * (2 * codes[:, 2] - codes[:, 1]) >> levels + 1
