"""Turn the steps since the last rebuild into walks along the surface."""

from typing import NamedTuple

import numpy as np

from hktex.kernels.model import COLOUR, GEOMETRY, OFFSET, OFFSET_X, SHAPE, KernelModel, Kernels
from hktex.surface.geodesics import Walk, exponential_map
from hktex.surface.normals import turns_of
from hktex.utils.arrays import Array, rotate


class Settled(NamedTuple):
    kernels: Kernels
    values: Array
    # What carries momentum along: that of the offsets, and that of the vectors.
    step_turns: Array
    vector_turns: Array


def settled(
    model: KernelModel, old: Kernels, trained: Array, trainable: Array, slack: float
) -> Settled:
    """Walk each source along the surface by its trained offset.

    A kernel that has moved by less than `slack` units stays as it was charted.
    """
    changes = trained[:, GEOMETRY].copy()
    changes[:, SHAPE] -= old.shapes.astype(np.float32)
    drifted = np.abs(changes) >= slack * model.keeps_charts * model.step_units(old.shapes)
    moved = np.logical_or.reduce(list(drifted.T))
    shapes = np.where(trainable[:, SHAPE] & moved[:, None], trained[:, SHAPE], old.shapes)
    colours = np.where(trainable[:, COLOUR], trained[:, COLOUR], old.colours)
    # Steps have single precision, in which sines are ten times faster.
    axes = model.step_axes(old.shapes).astype(np.float32)
    rows = np.flatnonzero(trainable[:, OFFSET_X] & moved)
    steps = rotate(trained[rows, OFFSET], axes[rows])
    # A quantised source may lie just outside its face, and must stay exactly there.
    walk = Walk(
        old.faces.astype(np.int32), old.points.copy(), np.zeros(len(old)), np.zeros(len(old), bool)
    )
    walked = exponential_map(
        model.mesh, old.faces[rows], old.points.take(rows, 0), steps, model.radial
    )
    for whole, part in zip(walk, walked, strict=True):
        whole[rows] = part
    shapes = model.transported(shapes, walk)
    turned = np.flatnonzero((walk.turns != 0) | walk.mirrored)
    colours[turned] = model.carried(colours[turned], Walk(*(part[turned] for part in walk)))
    kernels = Kernels(walk.faces, walk.points, shapes, colours)
    step_angles = walk.transport_angles(axes) - model.step_axes(shapes)
    step_turns, vector_turns = (
        turns_of(angles.astype(np.float32), walk.mirrored) for angles in (step_angles, walk.turns)
    )
    return Settled(
        kernels, np.where(moved[:, None], kernels.values(), trained), step_turns, vector_turns
    )
