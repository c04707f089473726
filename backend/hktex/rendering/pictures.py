"""Pictures of a texture, alone or beside its source."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hktex.channels import CHANNELS, is_srgb
from hktex.rendering.metrics import check_available, image_metrics
from hktex.rendering.scene import Inputs, Scene, stage_of
from hktex.rendering.texture import Lookup, kernel_lookup, loaded, source_lookup
from hktex.sources.cameras import Camera, five_views
from hktex.sources.model import SourceModel
from hktex.texture import Texture
from hktex.utils.arrays import Array
from hktex.utils.colour import to_linear, to_srgb

# Passing through a cut-out counts as a bounce.
CUT_OUT_DEPTH = 12


class Comparison(NamedTuple):
    figures: dict[str, float]  # means over the views
    sheet: Array  # a column for each view: source, result, error


def _scene(texture: Texture, lookup: Callable[[str], Lookup], light: Array | None) -> Scene:
    """`lookup` supplies the channels that the texture carries; its constants supply the rest."""
    first, *others = (name for name, _ in texture.channels)
    finish: Inputs = {
        name: to_linear(np.array(values)).tolist() if is_srgb(name) else values
        for name, values in texture.header.constants.items()
    }
    finish |= {name: lookup(name) for name in others if name in CHANNELS}
    stage = stage_of(texture.mesh, light, texture.header.up, finish).near_origin()
    return (
        Scene(stage, lookup(first), CUT_OUT_DEPTH)
        if "alpha" in others
        else Scene(stage, lookup(first))
    )


def kernel_scene(texture: Texture, light: Array | None, outlines: bool = False) -> Scene:
    """Without a light, the scene shows the albedo."""
    table = loaded(texture.table, texture.instancing)
    return _scene(
        texture,
        lambda name: kernel_lookup(table, texture.columns(name), is_srgb(name), outlines),
        light,
    )


def picture(scene: Scene, camera: Camera, samples: int) -> Array:
    """(H, W, 3) sRGB."""
    return to_srgb(scene.render(camera, samples).clip(0, 1))


def compare(
    source: SourceModel,
    texture: Texture,
    light: Array | None,
    size: int,
    samples: int,
    lpips: Any = None,
) -> Comparison:
    """Both are rendered on one shape with the same random numbers, so noise does not count as
    error.
    """
    check_available(size)
    scenes = (
        _scene(texture, lambda name: source_lookup(source, name), light),
        kernel_scene(texture, light),
    )
    columns, figures = [], []
    for camera in five_views(scenes[0].stage.corners.reshape(-1, 3), texture.header.up, size):
        wanted, got = (picture(scene, camera, samples) for scene in scenes)
        view_figures, error_map = image_metrics(wanted, got, lpips)
        figures.append(view_figures)
        columns.append(np.concatenate([wanted, got, error_map]))
    return Comparison(
        {
            name: float(np.mean([view_figures[name] for view_figures in figures]))
            for name in figures[0]
        },
        np.concatenate(columns, 1),
    )
