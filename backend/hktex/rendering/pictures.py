"""Pictures of a texture, alone or beside its source."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hktex.channels import CHANNELS, is_srgb
from hktex.rendering.material import Inputs, mapped
from hktex.rendering.metrics import check_available, image_metrics
from hktex.rendering.scene import DEPTH, Scene, stage_of
from hktex.rendering.source_lookup import source_lookup
from hktex.rendering.texture import Lookup, channel_lookup, loaded
from hktex.sources.cameras import Camera, five_views
from hktex.sources.model import SourceModel
from hktex.surface.mesh import Mesh
from hktex.texture import Texture
from hktex.utils.arrays import Array
from hktex.utils.colour import to_linear, to_srgb

# Passing through a cut-out counts as a bounce.
CUT_OUT_DEPTH = 12


class Comparison(NamedTuple):
    figures: dict[str, float]  # means over the views
    sheet: Array  # a column for each view: source, result, error


def linear_constants(constants: dict[str, list[float]]) -> Inputs:
    fixed: Inputs = {}
    for name, channel in CHANNELS.items():
        if constants.get(name):
            values = np.resize(np.array(constants[name], float), channel.width)
            fixed[name] = (to_linear(values) if is_srgb(name) else values).tolist()
    return fixed


def staged(mesh: Mesh, up: str, inputs: Inputs, light: Array | None) -> Scene:
    """Return a scene of a mesh. The colour among the inputs is a function."""
    finish = dict(inputs)
    colour: Any = finish.pop("colour")
    if light is None and callable(finish.get("alpha")):
        # A fit does not keep the colour of what is cut out, so that shows the white background.
        colour = mapped(lambda value, alpha: 1 + (value - 1) * alpha, colour, finish["alpha"])
    passes_light = callable(finish.get("alpha")) or "transmission" in finish
    return Scene(
        stage_of(mesh, light, up, finish).near_origin(),
        colour,
        CUT_OUT_DEPTH if passes_light else DEPTH,
    )


def _scene(texture: Texture, lookup: Callable[[str], Lookup], light: Array | None) -> Scene:
    """Return a scene of a texture.

    `lookup` supplies the channels that the texture carries; its constants supply the rest.
    """
    inputs = linear_constants(texture.header.constants)
    for name, channel in CHANNELS.items():
        # A caller may have given a listed name to something else.
        is_vector = name in texture.layout.vector_names
        if (name, channel.width) in texture.channels[1:] and is_vector == (
            channel.encoding == "vector"
        ):
            inputs[name] = lookup(name)
    return staged(
        texture.mesh, texture.header.up, inputs | {"colour": lookup(texture.channels[0][0])}, light
    )


def kernel_scene(texture: Texture, light: Array | None, outlines: bool = False) -> Scene:
    """Return a scene of a texture's kernels. Without a light, it shows the albedo."""
    table = loaded(texture.table, texture.instancing)
    colour = texture.channels[0][0]
    return _scene(
        texture,
        lambda name: channel_lookup(
            table, texture.mesh, texture.layout, name, outlines and name == colour
        ),
        light,
    )


def picture(scene: Scene, camera: Camera, samples: int) -> Array:
    """Render an (H, W, 3) sRGB picture."""
    return to_srgb(scene.render(camera, samples).clip(0, 1))


def compare(
    source: SourceModel,
    texture: Texture,
    light: Array | None,
    size: int,
    samples: int,
    lpips: Any = None,
) -> Comparison:
    """Compare pictures of a source and of its texture.

    Both are rendered on one shape with the same random numbers, so noise does not count as error.
    """
    scenes = (
        _scene(texture, lambda name: source_lookup(source, name), light),
        kernel_scene(texture, light),
    )
    return compare_scenes(scenes, size, samples, lpips)


def compare_scenes(
    scenes: tuple[Scene, Scene], size: int, samples: int, lpips: Any = None
) -> Comparison:
    check_available(size)
    columns, figures = [], []
    for camera in five_views(scenes[0].stage.corners.reshape(-1, 3), scenes[0].stage.up, size):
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
