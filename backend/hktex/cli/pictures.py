"""render and bake."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from hktex.cli import assets, common
from hktex.cli.common import Arguments, Outcome, positive
from hktex.errors import HKTexError
from hktex.progress import Progress, Reporter
from hktex.utils import atomic
from hktex.utils.limits import check_limit

if TYPE_CHECKING:
    from hktex.gltf.document import Document
    from hktex.sources.model import SourceModel
    from hktex.texture import Texture

MAX_PICTURE_SIDE = 4096


def open_texture(arguments: Arguments, materials: bool) -> "tuple[Texture, SourceModel | None]":
    """Return the texture, and the model if one was named."""
    from hktex.models import read_model
    from hktex.texture import decode

    data = atomic.read_bytes(arguments.input)
    source = read_model(arguments.mesh, materials) if arguments.mesh else None
    with common.progress_bar(arguments) as progress:
        return decode(
            data, source.mesh if source else None, f'"{arguments.input}"', report=Reporter(progress)
        ), source


def put_result_first(arguments: Arguments) -> None:
    """Swap the two files if the second is the converted one, as they may come in either order."""
    from hktex.gltf.kernel_meshes import has_kernels
    from hktex.models import open_document

    def rank(path: Path) -> int:
        """Return how likely a file is to be the result, and not the source."""
        if not assets.is_gltf(path):
            return 3 if path.suffix.lower() == ".hktex" else 0
        document = open_document(path)
        return has_kernels(document) + assets.is_converted(document)

    if arguments.mesh and rank(arguments.mesh) > rank(arguments.input):
        arguments.input, arguments.mesh = arguments.mesh, arguments.input
    if arguments.output:
        common.check_output(arguments.output, arguments.input, arguments.mesh)


def _kernel_document(arguments: Arguments) -> "Document | None":
    """Return the converted GLB, if the command is about one."""
    put_result_first(arguments)
    return assets.kernel_document(arguments.input) if assets.is_gltf(arguments.input) else None


def start_mitsuba(arguments: Arguments) -> None:
    from hktex.rendering.variant import mitsuba_on

    check_limit(arguments.size, MAX_PICTURE_SIDE, "pixels a side")
    mitsuba_on(arguments.device)


def render(arguments: Arguments) -> Outcome:
    """Render a texture with Mitsuba: lit, as a turntable, as albedo, or as kernel outlines."""
    from hktex.rendering.asset_scenes import asset_scene
    from hktex.rendering.pictures import kernel_scene, picture
    from hktex.sources.cameras import orbit
    from hktex.sources.readers.images import image_format, write_image

    count = arguments.frames if arguments.mode == "turntable" else 1
    image_format(arguments.output, animated=count > 1)
    document = _kernel_document(arguments)
    shown: Any = document or open_texture(arguments, materials=False)[0]
    start_mitsuba(arguments)
    light = common.read_light(arguments.light) if arguments.mode in ("lit", "turntable") else None
    scene = (asset_scene if document else kernel_scene)(shown, light, arguments.mode == "outlines")
    frames = []
    with common.progress_bar(arguments) as progress:
        for frame in range(count):
            progress(Progress("Rendering", frame / count))
            azimuth = arguments.azimuth + 360 * frame / count
            camera = orbit(
                scene.stage.corners.reshape(-1, 3),
                scene.stage.up,
                azimuth,
                arguments.elevation,
                arguments.size,
            )
            frames.append(picture(scene, camera, arguments.samples))
    write_image(arguments.output, frames)
    return Outcome(
        {"output": str(arguments.output), "frames": count}, [f"Wrote {arguments.output}"]
    )


def bake(arguments: Arguments) -> Outcome:
    """Write a texture to images on a UV layout: a .png of the colour, or a .glb of the whole
    model.
    """
    from hktex.export import baking
    from hktex.export.baked_files import write_baked
    from hktex.export.raster import new_layout

    if _kernel_document(arguments):
        return assets.bake(arguments)
    if arguments.output.suffix.lower() not in (".png", ".glb"):
        raise HKTexError(f'Cannot write "{arguments.output}": end its name in .png or .glb.')
    texture, source = open_texture(arguments, materials=False)
    uvs = None if source is None or arguments.new_layout else source.uvs
    notes = []
    if uvs is not None and (obstacle := baking.layout_obstacle(texture, uvs)):
        uvs = None
        notes.append(f"The model's UVs {obstacle}. A new layout was made.")
    is_new = uvs is None
    uvs = new_layout(texture.mesh, arguments.resolution) if uvs is None else uvs
    baked = baking.bake(
        texture, uvs, arguments.resolution, arguments.margin, not arguments.no_antialias
    )
    files, left_out = write_baked(
        arguments.output, texture.mesh, uvs, baked, texture.header, is_new
    )
    notes += left_out
    if (
        files[-1].suffix.lower() == ".glb"
        and source
        and arguments.mesh.suffix.lower() in (".gltf", ".glb")
    ):
        notes.append(
            "The GLB holds one unposed mesh with one double-sided material. The source's nodes, skin, "
            "morph targets, animations, alphaMode and single-sidedness are left out. "
            "To keep them, bake what `hktex convert` makes."
        )
    fields = {"outputs": [str(path) for path in files], "new_layout": is_new, "notes": notes}
    return Outcome(
        fields, [f"Wrote {path}" for path in files] + [f"Note: {note}" for note in notes]
    )


def add_rendering_options(parser: common.Parser, samples: int, light: str) -> None:
    parser.add_argument("--size", type=positive(int), default=512, help="pixels a side")
    parser.add_argument(
        "--samples", type=positive(int), default=samples, help="samples for each pixel"
    )
    common.add_light(parser, light)
    common.add_device(parser)


def add_commands(commands: Any) -> None:
    parsers = {
        run.__name__: common.add_command(commands, run.__name__, run) for run in (render, bake)
    }
    for parser in parsers.values():
        parser.add_argument(
            "input", type=Path, metavar="FILE", help="a .hktex file or a converted GLB"
        )
        parser.add_argument(
            "mesh",
            type=Path,
            metavar="MODEL",
            nargs="?",
            help="the model that it was fitted to, unless it embeds its mesh",
        )
        parser.add_argument("-o", "--output", type=Path, required=True)
    add_rendering_options(parsers["render"], 32, "studio")
    parsers["render"].add_argument(
        "--mode", choices=("lit", "turntable", "albedo", "outlines"), default="lit"
    )
    parsers["render"].add_argument(
        "--frames", type=positive(int), default=24, help="frames of a turntable"
    )
    parsers["render"].add_argument("--azimuth", type=float, default=35)
    parsers["render"].add_argument("--elevation", type=float, default=20)
    parsers["bake"].add_argument("--resolution", type=positive(int), default=2048)
    parsers["bake"].add_argument(
        "--margin", type=int, default=8, help="pixels by which each island is extended"
    )
    parsers["bake"].add_argument(
        "--new-layout", action="store_true", help="unwrap afresh even if the model has UVs"
    )
    parsers["bake"].add_argument("--no-antialias", action="store_true")
