"""Give a mesh's geometry the precision that its view needs, and no more."""

from contextlib import suppress

import numpy as np

from hktex.channels import Layout
from hktex.errors import HKTexError
from hktex.gltf.kernel_meshes import joint_mesh
from hktex.gltf.primitives import Primitive, QuantisationGrid
from hktex.look.sensitivity import Sensitivity
from hktex.sources.model import SourceModel
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array

# A pixel gets this many steps for each pixel of outline that a pixel of the surface has. That keeps
# the outlines' error about 12 dB under the look. The steps stay within these bounds.
OUTLINE_STEPS = 100
STEPS_A_PIXEL = 12, 48
# In pixels. A grid has a whole number of bits, so its step may be twice the one asked for.
COARSEST_STEP = 2 / STEPS_A_PIXEL[0]
BORDER_ANGLE = np.pi / 2  # the dihedral angle that an open edge counts as
# With fewer vertices than this in the whole scene, that much more precision costs a kilobyte or two.
CHEAP_VERTICES = 6000
CHEAP_FACTOR = 3
# However small a mesh is in its scene, its diagonal gets this many steps.
LEAST_STEPS = 1024
# Without normals, rounding turns the shading too. A typical edge then gets this many steps.
FLAT_EDGE_STEPS = 256
# The mean squared error that rounding the normals may add to a picture: 12 dB under the look.
NORMAL_ERROR = 10**-5.2
# The squared error of a lean, over the squared step of Draco's octahedral coordinates. It counts
# that a point between three vertices gets the mean of their errors.
LEAN_VARIANCE = 0.07
NORMAL_BITS = 7, 12
USUAL_NORMAL_BITS = 10
# The steps of UVs to a pixel, and the bounds on a step. The coarsest keeps an atlas's islands apart.
UV_STEPS_A_PIXEL = 6
UV_STEPS = 2.0**-20, 2.0**-12
_LIT = Layout((("colour", 3), ("roughness", 1), ("metallic", 1), ("normal", 2)), 1)


def outline_density(mesh: Mesh) -> float:
    """Return about the length of outline that a unit of a mesh's area has, in its own units.

    An edge is on the outline from a share of all directions that grows with its dihedral angle.
    """
    normals = mesh.axes[:, 2].repeat(3, 0)
    is_border = mesh.radial == np.arange(len(mesh.radial))
    cosines = np.einsum("nd,nd->n", normals, normals[mesh.radial]).clip(-1, 1)
    # An inner edge is counted from both its faces.
    angles = np.where(is_border, BORDER_ANGLE, np.arccos(cosines) / 2)
    return float(mesh.edge_lengths.ravel() @ angles / mesh.scale)


def position_grid(
    primitives: list[Primitive],
    view_diagonal: float | None,
    pixels: int,
    finer: float = 1,
    coarsest_step: float = np.inf,
) -> QuantisationGrid:
    """Return the grid for a mesh's primitives.

    `view_diagonal` spans so many pixels, and is in the mesh's units. `finer` is a factor on the
    precision. Rounding moves outlines, and that adds an error in proportion to their length.
    """
    positions = np.concatenate([primitive.positions for primitive in primitives]).astype(float)
    diagonal = float(np.linalg.norm(np.ptp(positions, axis=0)))
    pixel = (view_diagonal or diagonal) / pixels
    outline = 0.0
    # A mesh without any area is refused, and has no outline either.
    with suppress(HKTexError):
        outline = pixel * outline_density(joint_mesh(primitives))
    steps = finer * np.clip(OUTLINE_STEPS * outline, *STEPS_A_PIXEL)
    step = min(pixel / steps, diagonal / LEAST_STEPS)
    for primitive in primitives:
        if "NORMAL" not in primitive.attributes:
            first, second = (primitive.positions[primitive.faces[:, corner]] for corner in (0, 1))
            edge = float(np.median(np.linalg.norm(second - first, axis=1)))
            step = min(step, edge / FLAT_EDGE_STEPS or step)
    return QuantisationGrid.around(positions, min(step, coarsest_step / 2))


def normal_bits(source: SourceModel, spans: list[Array], finer: float) -> list[int]:
    """Return the bits for the normals of each span of faces, by how much its gloss shows of them.

    `finer` is a factor on the precision.
    """
    sampler = source.sampler(("colour", "roughness", "metallic"))
    found = []
    for faces in spans:
        layers = source.materials[source.face_materials[faces[0]]]
        if any(name in layers for name in ("coat", "transmission")):
            # The model of the light knows neither, and both mirror sharply.
            found.append(USUAL_NORMAL_BITS)
            continue
        values = sampler(faces, np.full((len(faces), 3), 1 / 3))
        constants = {"unlit": [float("unlit" in layers)]}
        weights = Sensitivity(_LIT, constants)(np.pad(values, ((0, 0), (0, 2))).T)[-1]
        weight = np.average(weights, weights=source.mesh.areas[faces] + 1e-30)
        step = np.sqrt(NORMAL_ERROR / (LEAN_VARIANCE * weight)) / finer
        found.append(int(np.clip(np.ceil(np.log2(2 / step)), *NORMAL_BITS)))
    return found


def uv_step(primitive: Primitive, pixel: float) -> float:
    """Return the step for a primitive's UVs, given a pixel's side in the units of its positions."""
    ends = primitive.faces[:, 0], primitive.faces[:, 1]

    def length(values: Array) -> float:
        return float(np.linalg.norm(np.nan_to_num(values[ends[0]] - values[ends[1]]), axis=1).sum())

    uv_sets = [values for name, values in primitive.attributes.items() if "TEXCOORD" in name]
    # A palette's UVs have no length, and only pick a texel.
    lengths = [own for own in map(length, uv_sets) if own > 0]
    if not lengths:
        return UV_STEPS[1]
    uvs_a_pixel = pixel * min(lengths) / max(length(primitive.positions), 1e-30)
    return float(np.clip(uvs_a_pixel / UV_STEPS_A_PIXEL, *UV_STEPS))
