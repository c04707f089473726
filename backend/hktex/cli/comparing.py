"""compare."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from hktex.cli import assets, common, pictures
from hktex.cli.common import Arguments, Outcome
from hktex.errors import HKTexError

if TYPE_CHECKING:
    from hktex.rendering.pictures import Comparison
    from hktex.sources.model import SourceModel
    from hktex.texture import Texture

MOST_LISTED = 8  # objects


def _path_traced(
    arguments: Arguments, texture: "Texture | None", source: "SourceModel | None"
) -> "Comparison | None":
    """Return Mitsuba's pictures of a converted file and their metrics, where the extra is there."""
    from hktex.assets.baking import plain_model
    from hktex.models import open_document
    from hktex.rendering import metrics

    if arguments.quick or metrics.missing_packages() and not arguments.lpips:
        return None
    document = None if texture else open_document(arguments.input)
    if document is not None and not (
        assets.is_gltf(arguments.input) and assets.is_converted(document)
    ):
        return None
    pictures.start_mitsuba(arguments)
    from hktex.rendering import asset_scenes
    from hktex.rendering.pictures import compare, compare_scenes

    light = common.read_light(arguments.light)
    lpips = arguments.lpips and metrics.load_lpips(arguments.lpips)
    if texture is not None and source is not None:
        return compare(source, texture, light, arguments.size, arguments.samples, lpips)
    assert document is not None
    wanted = asset_scenes.source_scene(plain_model(arguments.mesh), light)
    scenes = wanted, asset_scenes.asset_scene(document, light)
    return compare_scenes(scenes, arguments.size, arguments.samples, lpips)


def _surface_figures(texture: "Texture | None", source: "SourceModel | None") -> dict[str, Any]:
    from hktex.look.source_field import SourceField

    if texture is None or source is None:
        return {"surface_psnr": {}, "normal_degrees": None}
    sampler = source.sampler(tuple(name for name, _ in texture.channels))
    figures = SourceField.of(source.mesh, sampler, sampler.layout).measure(texture.sample_all)
    return {"surface_psnr": figures.psnr, "normal_degrees": figures.normal_degrees}


def _lines(fields: dict[str, Any], traced: dict[str, float]) -> list[str]:
    lines = [
        fields["verdict"],
        f"Lit pictures agree to {fields['look_psnr']:.1f} dB, and look the same from "
        f"{fields['look']:.1f} dB.",
    ]
    lines += [f"{one['psnr']:6.1f} dB  {one['name']}" for one in fields["objects"][:MOST_LISTED]]
    lines += [
        f"Surface PSNR, {name}: {psnr:.1f} dB" for name, psnr in fields["surface_psnr"].items()
    ]
    if fields["normal_degrees"] is not None:
        lines.append(f"Normals: {fields['normal_degrees']:.2f}° off")
    lines += ["Path traced, from five sides:"] if traced else []
    return lines + [
        f"{name.upper().replace('_', '-'):<9}{value:.5g}" for name, value in traced.items()
    ]


def compare(arguments: Arguments) -> Outcome:
    """Compare lit pictures of any two models, and show the worst places."""
    from hktex.api.comparing import Comparer, file_scene, texture_scenes
    from hktex.look.sheet import stacked
    from hktex.look.targets import USUAL_PIXELS
    from hktex.sources.readers.images import image_format, write_image

    pictures.put_result_first(arguments)
    if arguments.output:
        image_format(arguments.output, animated=False)
    texture = source = None
    if arguments.input.suffix.lower() == ".hktex":
        texture, source = pictures.open_texture(arguments, materials=True)
        if source is None or texture.channels[0][0] != "colour":
            raise HKTexError(
                "Comparing needs a colour texture, and the model that it was fitted to."
            )
        scenes = texture_scenes(texture, source)
    else:
        scenes = file_scene(arguments.input), file_scene(arguments.mesh)
    comparer = Comparer(*scenes, arguments.pixels or USUAL_PIXELS, arguments.view or "auto")
    fields = comparer.figures() | _surface_figures(texture, source)
    traced = _path_traced(arguments, texture, source)
    if arguments.output:
        sheets = [comparer.sheet(), *([traced.sheet] if traced else [])]
        write_image(arguments.output, [stacked(sheets)])
    figures = traced.figures if traced else {}
    return Outcome({"psnr": fields["look_psnr"]} | fields | figures, _lines(fields, figures))


def add_commands(commands: Any) -> None:
    parser = common.add_command(commands, "compare", compare)
    parser.add_argument("input", type=Path, metavar="RESULT", help="any model, or a .hktex file")
    parser.add_argument(
        "mesh", type=Path, metavar="SOURCE", help="the model that it should look like"
    )
    parser.add_argument(
        "-o", "--output", type=Path, help="an image for the sheet of the worst places"
    )
    common.add_pixels(parser)
    common.add_view(parser)
    parser.add_argument(
        "--quick",
        action="store_true",
        help="leave out the path-traced pictures and metrics that the [compare] extra adds",
    )
    pictures.add_rendering_options(parser, 8, "1")
    parser.add_argument(
        "--lpips", type=Path, metavar="WEIGHTS", help="torchvision's AlexNet weights, to add LPIPS"
    )
