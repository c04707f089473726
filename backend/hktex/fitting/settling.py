"""Turn the steps since the last rebuild into walks along the surface."""

from typing import NamedTuple

import numpy as np

from hktex.kernels.model import COLOUR, GEOMETRY, OFFSET, OFFSET_X, SHAPE, KernelModel, Kernels
from hktex.surface.geodesics import exponential_map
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
    """A kernel that has moved by less than `slack` units stays as it was charted."""
    values = trained.astype(np.float64)
    drift = np.abs(values[:, GEOMETRY] - old.values()[:, GEOMETRY]) / model.step_units(old.shapes)
    moved = np.maximum.reduce(list(drift.T)) >= slack * model.keeps_charts
    shapes = np.where(trainable[:, SHAPE] & moved[:, None], values[:, SHAPE], old.shapes)
    colours = np.where(trainable[:, COLOUR], values[:, COLOUR], old.colours)
    axes = model.step_axes(old.shapes)
    walk = exponential_map(
        model.mesh, old.faces, old.points, rotate(values[:, OFFSET], axes), model.radial
    )
    # A quantised source may lie just outside its face, and must stay exactly there.
    staying = ~(trainable[:, OFFSET_X] & moved)
    walk.faces[staying], walk.points[staying] = old.faces[staying], old.points[staying]
    walk.turns[staying], walk.mirrored[staying] = 0, False
    shapes = model.transported(shapes, walk)
    kernels = Kernels(walk.faces, walk.points, shapes, model.carried(colours, walk))
    return Settled(
        kernels,
        np.where(moved[:, None], kernels.values(), trained),
        turns_of(walk.transport_angles(axes) - model.step_axes(shapes), walk.mirrored).astype(
            np.float32
        ),
        turns_of(walk.turns, walk.mirrored).astype(np.float32),
    )
