"""The settings of a fit, shared by the panel and the operators."""

from dataclasses import fields
from typing import Any

import bpy
from bpy.props import BoolProperty, EnumProperty, FloatProperty, IntProperty, StringProperty

from ..actions.options import Options

PRESETS = [
    ("DRAFT", "Draft", "A quick look"),
    ("STANDARD", "Standard", "Good quality in seconds"),
    ("HIGH", "High", "The best quality for the size; several times slower"),
    ("PAPER", "Paper", "The paper's own optimiser and settings; Spectral model only"),
]
MODELS = [
    ("LOCAL", "Local", "Fast, small and at home on any mesh"),
    ("SPECTRAL", "Spectral", "The paper's spectral heat kernels; takes minutes to fit"),
]
GOALS = [
    ("QUALITY", "Quality", "As many kernels as a look takes", 3),
    ("SIZE", "Size", "The best result within a file size", 1),
    ("KERNELS", "Kernels", "Use up to a number of kernels", 0),
    ("PSNR", "PSNR", "A small result that reaches a PSNR on the surface", 2),
]
# The setting that each goal reads.
LIMITS = {"QUALITY": "quality", "SIZE": "max_kb", "KERNELS": "kernels", "PSNR": "target_psnr"}
QUALITIES = [
    ("LOW", "Low", "Softer in its finest detail, in about a third of the size"),
    ("MEDIUM", "Medium", "Looks the same up to the closest view"),
    ("HIGH", "High", "Looks the same from closer by, in about three times the size"),
]
VIEWS = [
    ("AUTO", "Auto", "From inside for a room or a level, and else from outside"),
    ("OUTSIDE", "Outside", "From all around, as an object is seen"),
    ("INSIDE", "Inside", "From the cameras in it, or else from places at eye height"),
]
IMAGES = [
    ("AVIF", "AVIF", "The smallest images"),
    ("WEBP", "WebP", "Larger images, which more viewers read"),
    ("NEVER", "Never", "Kernels wherever they can hold the material"),
]
# For each switch of an export: its label and its description.
FILE_SWITCHES = {
    "plain": ("For Game Engines", "Write an ordinary GLB, with UVs and images in place of kernels"),
    "bake_light": ("Bake Light", "Store the diffuse light that Cycles sees, with its shadows"),
    "simplify": ("Simplify", "Keep the look of sculpts and scans on as few triangles as it allows"),
    "use_cameras": ("Cameras", "Keep the scene's cameras"),
    "use_lights": ("Lights", "Keep the scene's sun, point and spot lamps"),
    "use_extras": ("Custom Properties", "Keep custom properties, as glTF extras"),
    "keep_uvs": ("Spare UVs", "Keep the UV maps that no image of the file needs"),
}
GEOMETRIES = [
    ("DRACO", "Draco", "The smallest meshes"),
    ("MESHOPT", "Meshopt", "Larger meshes, with a smaller decoder that needs no worker"),
    ("NONE", "None", "No decoder is needed"),
]
LIGHTING = [
    ("WORLD", "World", "The world lit the images; recover the colour under that light"),
    ("UNLIT", "Unlit", "Keep the images' light and shadow in the colour"),
]


def reach_property(**options: Any) -> Any:
    text = "How far from the light mesh a transfer's sources may lie; 0 measures it"
    return FloatProperty(name="Reach", description=text, min=0, subtype="DISTANCE", **options)


def fit_properties(**options: Any) -> dict[str, Any]:
    """Return a property for each field of `Options`."""
    return {
        "quality": EnumProperty(
            name="Quality",
            description="How close to its source the result must look",
            items=QUALITIES,
            default="MEDIUM",
            **options,
        ),
        "pixels": IntProperty(
            name="Closest View",
            description="How many pixels the selection's diagonal spans in the closest view that "
            "must look the same. Raise it for a prop that is shown close up",
            subtype="PIXEL",
            default=Options.pixels,
            min=16,
            max=65_536,
            soft_min=256,
            soft_max=8192,
            **options,
        ),
        "view": EnumProperty(
            name="Seen From", description="From where the look must hold", items=VIEWS, **options
        ),
        "whole_selection": BoolProperty(
            name="For the Whole Selection",
            description="Share the size among the selected objects, by what each needs",
            **options,
        ),
        "kernels": IntProperty(
            name="Kernels",
            description="The most kernels to use. Each takes about 7 bytes",
            default=5000,
            min=1,
            max=2_000_000,
            soft_max=50_000,
            **options,
        ),
        "max_kb": FloatProperty(
            name="Size (KB)",
            description="A size that the file never exceeds",
            default=50,
            min=0.3,
            soft_max=1000,
            precision=1,
            step=100,
            **options,
        ),
        "target_psnr": FloatProperty(
            name="PSNR (dB)",
            description="The quality to reach. From about 40 dB, differences are hard to see",
            default=40,
            min=1,
            max=99,
            precision=1,
            step=100,
            **options,
        ),
        "model": EnumProperty(
            name="Model", description="The kind of kernel", items=MODELS, **options
        ),
        "preset": EnumProperty(
            name="Effort",
            description="How long to fit",
            items=PRESETS,
            default=Options.preset,
            **options,
        ),
        "seed": IntProperty(
            name="Seed", description="The same seed gives the same result again", min=0, **options
        ),
        "colour_only": BoolProperty(
            name="Colour Only",
            description="Leave every other input of the material as it is",
            **options,
        ),
        "detail_group": StringProperty(
            name="Detail Group",
            description="A vertex group that marks where detail matters most",
            **options,
        ),
        "bake_resolution": IntProperty(
            name="Node Resolution",
            description="Pixels a side at which node chains other than a plain image are read",
            default=Options.bake_resolution,
            min=64,
            max=8192,
            **options,
        ),
        "fast_cycles": BoolProperty(
            name="Fast in Cycles",
            description="Let Cycles skip unused kernels. The material then holds several copies "
            "of its shader: after editing the main one, press Rebuild Preview",
            **options,
        ),
        "lighting": EnumProperty(
            name="Lighting", description="What lit the camera images", items=LIGHTING, **options
        ),
    }


class Settings(bpy.types.PropertyGroup):
    __annotations__ = {
        "goal": EnumProperty(
            name="Goal", description="What to ask for", items=GOALS, default="QUALITY"
        ),
        **fit_properties(),
        "reach": reach_property(),
    }


def goal_of(panel: Settings, model: str) -> str:
    """Return the goal that the panel asks for.

    Files and scripts of release 0.1 may set a count and leave the goal, which was then Kernels.
    """
    only_counted = panel.is_property_set("kernels") and not panel.is_property_set("goal")
    return (
        "KERNELS" if panel.goal == "QUALITY" and (only_counted or model != "LOCAL") else panel.goal
    )


def chosen_options(operator: bpy.types.Operator, scene: bpy.types.Scene) -> Options:
    """Return the operator's own arguments, and the panel's settings for those that were not given."""
    panel = scene.hktex
    names = [field.name for field in fields(Options)]
    given = {
        name: getattr(operator, name)
        for name in names
        if hasattr(operator, name) and operator.properties.is_property_set(name)
    }
    values = {name: getattr(panel, name) for name in names if name not in LIMITS.values()}
    if not given.keys() & LIMITS.values():
        limit = LIMITS[goal_of(panel, given.get("model", panel.model))]
        values[limit] = getattr(panel, limit)
    if not (values | given).get("quality"):
        # The panel shows its view beside a quality alone.
        del values["pixels"]
    return Options(**{**values, **given})
