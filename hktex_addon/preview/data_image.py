"""The float image that holds the footprint table."""

import bpy

from ..common import Array

# The most texels that EEVEE has been seen to read correctly.
EEVEE_TEXELS = 4_200_000
# Stored format.
PLACEHOLDER = "hktex_placeholder"


def create(name: str, texels: Array, width: int) -> bpy.types.Image:
    # The order matters: changing these settings after the pixels are written wipes them.
    image = bpy.data.images.new(
        name, width, len(texels) // width, alpha=True, float_buffer=True, is_data=True
    )
    image.alpha_mode = "CHANNEL_PACKED"
    image.use_half_precision = False
    image.pixels.foreach_set(texels.ravel())
    image.pack()
    image["hktex_owned"] = True
    return image


def placeholder() -> bpy.types.Image:
    """Return what a file is saved with in place of the image. A file that links it can fill it."""
    image = bpy.data.images.new("HKTex left out", 1, 1, alpha=True, float_buffer=True, is_data=True)
    image.alpha_mode = "CHANNEL_PACKED"
    image.use_half_precision = False
    image["hktex_owned"] = image[PLACEHOLDER] = True
    return image


def any_placeholder() -> bool:
    return any(PLACEHOLDER in image for image in bpy.data.images)


def keep(node: bpy.types.Node | None) -> None:
    """Pack a placeholder that was filled, whose texels would not be saved otherwise."""
    image = node and node.image
    if image and PLACEHOLDER in image and image.is_dirty and not image.library:
        image.pack()
        del image[PLACEHOLDER]


def is_missing(node: bpy.types.Node | None) -> bool:
    return (
        node is None or node.image is None or PLACEHOLDER in node.image and not node.image.is_dirty
    )


def fill(node: bpy.types.Node, texels: Array, width: int) -> None:
    """Fill a node's image in place, since linked data may not be given another image."""
    if node.image is None:
        node.image = create("HKTex data", texels, width)
    else:
        node.image.generated_width = width
        node.image.generated_height = len(texels) // width
        node.image.pixels.foreach_set(texels.ravel())


def node_of(reader: bpy.types.NodeTree | None) -> bpy.types.Node | None:
    """Return the one image node through which all of a texture's shaders read."""
    return reader.nodes.get("Data") if reader else None


def size_warnings(width: int, height: int, scene: bpy.types.Scene) -> list[str]:
    """Name the settings that would scale the image down, which turns the preview into noise."""
    side = max(width, height)
    warnings = []
    limit = bpy.context.preferences.system.gl_texture_limit
    if limit != "CLAMP_OFF" and int(limit.removeprefix("CLAMP_")) < side:
        warnings.append(
            "Preferences > Viewport > Textures > Limit Size corrupts the preview. Turn it off."
        )
    cycles = getattr(scene, "cycles", None) if scene.render.use_simplify else None
    limits = [getattr(cycles, name, "OFF") for name in ("texture_limit", "texture_limit_render")]
    scales = [
        getattr(cycles, name, 1) for name in ("texture_resolution", "texture_resolution_render")
    ]
    if any(chosen != "OFF" and int(chosen) < side for chosen in limits) or min(scales) < 1:
        warnings.append(
            "Render > Simplify > Texture Limit corrupts the preview in Cycles. Turn it off."
        )
    if width * height > EEVEE_TEXELS:
        warnings.append(
            "The data image is very large. If EEVEE shows noise, use Cycles or Bake to Image."
        )
    return warnings
