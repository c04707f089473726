"""The order, predictions and contexts with which a texture's integers become columns."""

import numpy as np

from hktex.codec.codes import MAX_LEVEL, BaseColours, KernelCodes, lattices, precision_of
from hktex.codec.entropy import ColumnReader, ColumnWriter, DamagedStream, within
from hktex.codec.sheet_maps import read_maps, write_maps
from hktex.kernels.model import OFFSET, SHAPE_WIDTH, KernelModel
from hktex.surface.instancing import ORDERS, Instancing
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array, rotate, run_starts
from hktex.utils.parallel import compiled

# Stored format: both.
# Predictions round at this odd fraction, so that no exact tie can fall either way.
ROUNDING_POINT = 0.4937
WEIGHT_STEPS = 4

USUAL_OVERLAP = 64  # kernels over one point
MAX_PAIRS = 3e7  # pairs of a kernel with a face or a cell; a file is refused only past both limits
MAX_STEPS_OUTSIDE = 100
TOUR_WINDOW = 256


def _z_order(points: Array) -> Array:
    low = points.min(initial=0)
    span = max(np.ptp(points) if points.size else 0, 1e-30)
    cells = ((points - low) / span * 65535).astype(np.int64)
    keys = np.zeros(len(points), np.int64)
    for bit in range(16):
        keys |= (cells[:, 0] >> bit & 1) << 2 * bit | (cells[:, 1] >> bit & 1) << 2 * bit + 1
    return keys


def _lattices(model: KernelModel, shapes: Array, levels: Array) -> tuple[Array, Array]:
    return lattices(model, model.coded_shapes(shapes, precision_of(levels)), levels)


@compiled
def _tour(places: Array, faces: Array, order: Array) -> None:
    """Let each kernel be followed by the nearest of the next few in its face."""
    for index in range(1, len(order)):
        last, nearest, least = order[index - 1], index, np.inf
        for other in range(index, min(index + TOUR_WINDOW, len(order))):
            if faces[order[other]] != faces[last]:
                break
            gap = places[order[other]] - places[last]
            squared = gap.real**2 + gap.imag**2
            if squared < least:
                nearest, least = other, squared
        chosen = order[nearest]
        for other in range(nearest, index, -1):
            order[other] = order[other - 1]
        order[index] = chosen


def in_file_order(model: KernelModel, codes: KernelCodes) -> KernelCodes:
    """Sort by face, and within a face so that neighbours follow each other."""
    axes, steps = _lattices(model, codes.shapes, codes.levels)
    places = rotate(codes.offsets * steps, axes)
    order = np.lexsort((_z_order(places), codes.faces))
    _tour(places @ [1, 1j], codes.faces, order)
    return codes[order]


@compiled
def _predict_offsets(
    follows: Array, axes: Array, steps: Array, given: Array, sign: int, result: Array
) -> None:
    """Subtract (sign -1) or add back (+1) the lattice point nearest the face's previous source."""
    previous = 0j
    for kernel in range(len(follows)):
        guess = previous * axes[kernel].conjugate() if follows[kernel] else 0j
        along = int(np.floor(guess.real / steps[kernel, 0] + ROUNDING_POINT))
        across = int(np.floor(guess.imag / steps[kernel, 1] + ROUNDING_POINT))
        result[kernel, 0] = given[kernel, 0] + sign * along
        result[kernel, 1] = given[kernel, 1] + sign * across
        codes = result if sign > 0 else given
        previous = (
            complex(codes[kernel, 0] * steps[kernel, 0], codes[kernel, 1] * steps[kernel, 1])
            * axes[kernel]
        )


@compiled
def _predict_colours(levels: Array, weight: int, given: Array, sign: int, result: Array) -> None:
    """Subtract or add back weight / 4 of the previous kernel's colour."""
    previous = 0
    for kernel in range(len(levels)):
        shift = MAX_LEVEL + 2 - levels[kernel]
        result[kernel] = given[kernel] + sign * ((weight * previous + (1 << shift - 1)) >> shift)
        previous = (result[kernel] if sign > 0 else given[kernel]) << MAX_LEVEL - levels[kernel]


def _offsets(
    model: KernelModel, faces: Array, levels: Array, shapes: Array, given: Array, sign: int
) -> Array:
    axes, steps = _lattices(model, shapes, levels)
    result = np.empty((len(faces), 2), np.int64)
    _predict_offsets(
        ~run_starts(faces), np.exp(1j * axes), steps, np.ascontiguousarray(given), sign, result
    )
    return result


def _colours(levels: Array, weight: int, given: Array, sign: int) -> Array:
    result = np.empty(len(levels), np.int64)
    _predict_colours(levels, weight, np.ascontiguousarray(given), sign, result)
    return result


def _gaps(values: Array) -> Array:
    return np.diff(values, prepend=0)


def write_payload(
    instancing: Instancing, model: KernelModel, base_colours: BaseColours, codes: KernelCodes
) -> bytes:
    """Entropy-code a texture. `codes` must be in file order."""
    writer = ColumnWriter()
    instances = instancing.instances
    writer.column(_gaps(instances))
    writer.column(_gaps(instancing.prototypes[instances] - instances))
    writer.column(_gaps(instancing.orders[instances]) % len(ORDERS))
    if instancing.maps.sheets:
        is_prototype = instancing.prototypes == np.arange(len(instancing.prototypes))
        write_maps(writer, instancing.mesh, instancing.maps, is_prototype)
    for rising in (base_colours.seams, base_colours.patches):
        writer.number(len(rising))
        writer.column(_gaps(rising))
    writer.number(base_colours.steps)
    for column in base_colours.codes.T:
        writer.column(column)

    writer.column(_gaps(codes.faces))
    writer.column(codes.levels)
    for column in model.shape_order:
        writer.column(
            codes.shapes[:, column], model.shape_contexts(column, codes.shapes, codes.levels)
        )
    residuals = _offsets(model, codes.faces, codes.levels, codes.shapes, codes.offsets, -1)
    for column, contexts in zip(
        residuals.T, model.offset_contexts(codes.shapes, codes.levels), strict=True
    ):
        writer.column(column, contexts)
    writer.column(codes.colour_levels, model.area_contexts(codes.shapes, codes.levels))
    for column in codes.colours.T:
        options = [
            _colours(codes.colour_levels, weight, column, -1) for weight in range(WEIGHT_STEPS + 1)
        ]
        weight = int(np.argmin([np.log1p(np.abs(option)).sum() for option in options]))
        writer.number(weight)
        writer.column(options[weight], codes.colour_levels)
    return writer.finish()


def _rising(reader: ColumnReader, count: int, limit: int, what: str) -> Array:
    gaps = within(reader.column(count), 0, limit, what)
    return within(np.cumsum(gaps), 0, limit - 1, what)


def read_instancing(reader: ColumnReader, mesh: Mesh, count: int, sheets: int) -> Instancing:
    faces = len(mesh.faces)
    prototypes = np.arange(faces)
    orders = np.zeros(faces, np.int64)
    instances = _rising(reader, count, faces, "an instance")
    steps = within(reader.column(count), -2 * faces, 2 * faces, "a prototype")
    prototypes[instances] = within(instances + np.cumsum(steps), 0, faces - 1, "a prototype")
    orders[instances] = np.cumsum(reader.column(count) % len(ORDERS)) % len(ORDERS)
    instancing = Instancing(mesh, prototypes, orders)
    if len(instancing.instances) < count or (prototypes[prototypes] != prototypes).any():
        raise DamagedStream("an instance has no prototype")
    if sheets:
        maps = read_maps(reader, mesh, sheets, prototypes == np.arange(faces))
        return Instancing(mesh, prototypes, orders, maps)
    if not mesh.areas[instancing.prototype_faces].any():
        raise DamagedStream("the prototypes have no area")
    return instancing


def read_base_colours(reader: ColumnReader, instancing: Instancing, channels: int) -> BaseColours:
    lists = []
    faces = len(instancing.prototype_mesh.faces)
    for limit, what in ((3 * len(instancing.prototype_faces), "a seam"), (faces, "a patch")):
        count = within(np.array(reader.number()), 0, limit, what)
        lists.append(_rising(reader, int(count), limit, what))
    steps = int(within(np.array(reader.number()), 1, 65535, "the base step"))
    bases = np.stack([reader.column(len(lists[1]) + 1) for _ in range(channels)], 1)
    return BaseColours(lists[0], lists[1], within(bases, 0, steps, "a base value"), steps)


def _check_cost(model: KernelModel, shapes: Array, levels: Array, offsets: Array) -> None:
    """Refuse kernels that overlap or stray beyond reason.

    A few bytes can describe kernels that would take hours to place or to list.
    """
    sizes = model.step_units(model.coded_shapes(shapes, precision_of(levels)))[:, OFFSET]
    elements = len(sizes) + len(model.mesh.faces)
    overlap = np.minimum(2 * sizes + elements**-0.5, 1).prod(1).sum()
    if overlap > USUAL_OVERLAP and overlap * elements > MAX_PAIRS:
        raise DamagedStream("its kernels overlap beyond reason")
    lengths = np.abs(offsets * sizes * precision_of(levels)[:, None]) - MAX_STEPS_OUTSIDE * sizes
    if lengths.max(initial=0) > 2 * model.mesh.edge_lengths.max():
        raise DamagedStream("a kernel lies far outside its face")


def read_kernels(
    reader: ColumnReader, model: KernelModel, count: int, channels: int
) -> KernelCodes:
    largest = 1 << 36
    faces = _rising(reader, count, len(model.mesh.faces), "a kernel's face")
    levels = within(reader.column(count), 0, MAX_LEVEL, "a level")
    shapes = np.zeros((count, SHAPE_WIDTH), np.int64)
    for column in model.shape_order:
        values = reader.column(count, model.shape_contexts(column, shapes, levels))
        shapes[:, column] = within(values, -1 << 20, 1 << 20, "a shape")
    residuals = np.stack(
        [reader.column(count, contexts) for contexts in model.offset_contexts(shapes, levels)], 1
    )
    offsets = within(
        _offsets(model, faces, levels, shapes, residuals, 1), -largest, largest, "a position"
    )
    colour_levels = within(
        reader.column(count, model.area_contexts(shapes, levels)), 0, MAX_LEVEL, "a level"
    )
    colours = []
    for _ in range(channels):
        weight = int(within(np.array(reader.number()), 0, WEIGHT_STEPS, "a prediction weight"))
        colours.append(_colours(colour_levels, weight, reader.column(count, colour_levels), 1))
    reader.finish()
    _check_cost(model, shapes, levels, offsets)
    return KernelCodes(
        faces,
        levels,
        shapes,
        offsets,
        colour_levels,
        within(np.stack(colours, 1), -1 << 20, 1 << 20, "a colour"),
    )
