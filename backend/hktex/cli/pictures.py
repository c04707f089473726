"""render, compare and bake."""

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


def _open(arguments: Arguments, materials: bool) -> "tuple[Texture, SourceModel | None]":
    """Return the texture, and the model if one was named. The two may be given in either order."""
    from hktex.models import read_model
    from hktex.texture import decode

    if arguments.mesh and arguments.mesh.suffix.lower() == ".hktex":
        arguments.input, arguments.mesh = arguments.mesh, arguments.input
    if arguments.output:
        common.check_output(arguments.output, arguments.input, arguments.mesh)
    data = atomic.read_bytes(arguments.input)
    source = read_model(arguments.mesh, materials) if arguments.mesh else None
    with common.progress_bar(arguments) as progress:
        return decode(
            data, source.mesh if source else None, f'"{arguments.input}"', report=Reporter(progress)
        ), source


def _kernel_document(arguments: Arguments) -> "Document | None":
    """Return the converted GLB, if the command is about one.

    It may come before or after its source.
    """
    from hktex.gltf.kernel_meshes import has_kernels
    from hktex.models import open_document

    def rank(path: Path) -> int:
        """Return how likely a file is to be the result, and not the source."""
        if not assets.is_gltf(path):
            return -1
        document = open_document(path)
        return has_kernels(document) + assets.is_converted(document)

    paths = [path for path in (arguments.input, arguments.mesh) if path]
    if any(path.suffix.lower() == ".hktex" for path in paths) or not any(
        map(assets.is_gltf, paths)
    ):
        return None
    if len(paths) > 1 and rank(paths[1]) > rank(paths[0]):
        arguments.input, arguments.mesh = arguments.mesh, arguments.input
    if arguments.output:
        common.check_output(arguments.output, *paths)
    return assets.kernel_document(arguments.input)


def _start_mitsuba(arguments: Arguments) -> None:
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
    shown: Any = document or _open(arguments, materials=False)[0]
    _start_mitsuba(arguments)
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


def compare(arguments: Arguments) -> Outcome:
    """Render a texture and its source from five views, side by side, with image metrics."""
    from hktex.assets.baking import plain_model
    from hktex.fitting.source_field import SourceField
    from hktex.rendering import asset_scenes, pictures
    from hktex.rendering.metrics import load_lpips
    from hktex.sources.readers.images import write_image

    document = _kernel_document(arguments)
    texture, source = (
        (None, plain_model(arguments.mesh)) if document else _open(arguments, materials=True)
    )
    if source is None or texture and texture.channels[0][0] != "colour":
        raise HKTexError("Comparing needs a colour texture, and the model that it was fitted to.")
    _start_mitsuba(arguments)
    light = common.read_light(arguments.light)
    options = arguments.size, arguments.samples, arguments.lpips and load_lpips(arguments.lpips)
    surface: dict[str, float] = {}
    degrees = None
    if texture is not None:
        result = pictures.compare(source, texture, light, *options)
        sampler = source.sampler(tuple(name for name, _ in texture.channels))
        surface, degrees = SourceField.of(source.mesh, sampler, sampler.layout).measure(
            texture.sample_all
        )
    elif document is not None:
        scenes = asset_scenes.source_scene(source, light), asset_scenes.asset_scene(document, light)
        result = pictures.compare_scenes(scenes, *options)
    if arguments.output:
        write_image(arguments.output, [result.sheet])
    lines = [
        f"{name.upper().replace('_', '-'):<9}{value:.5g}" for name, value in result.figures.items()
    ]
    lines += [f"Surface PSNR, {name}: {psnr:.1f} dB" for name, psnr in surface.items()]
    lines += [] if degrees is None else [f"Normals: {degrees:.2f}° off"]
    return Outcome({**result.figures, "surface_psnr": surface, "normal_degrees": degrees}, lines)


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
    texture, source = _open(arguments, materials=False)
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


def add_commands(commands: Any) -> None:
    parsers = {
        run.__name__: common.add_command(commands, run.__name__, run)
        for run in (render, compare, bake)
    }
    for name, parser in parsers.items():
        parser.add_argument(
            "input", type=Path, metavar="FILE", help="a .hktex file or a converted GLB"
        )
        parser.add_argument(
            "mesh",
            type=Path,
            metavar="MODEL",
            nargs=None if name == "compare" else "?",
            help="the model that it was fitted to, unless it embeds its mesh",
        )
        parser.add_argument("-o", "--output", type=Path, required=name != "compare")
        if name != "bake":
            parser.add_argument("--size", type=positive(int), default=512, help="pixels a side")
            parser.add_argument(
                "--samples",
                type=positive(int),
                default=32 if name == "render" else 8,
                help="samples for each pixel",
            )
            common.add_light(parser, "studio" if name == "render" else "1")
            common.add_device(parser)
    parsers["render"].add_argument(
        "--mode", choices=("lit", "turntable", "albedo", "outlines"), default="lit"
    )
    parsers["render"].add_argument(
        "--frames", type=positive(int), default=24, help="frames of a turntable"
    )
    parsers["render"].add_argument("--azimuth", type=float, default=35)
    parsers["render"].add_argument("--elevation", type=float, default=20)
    parsers["compare"].add_argument(
        "--lpips", type=Path, metavar="WEIGHTS", help="torchvision's AlexNet weights, to add LPIPS"
    )
    parsers["bake"].add_argument("--resolution", type=positive(int), default=2048)
    parsers["bake"].add_argument(
        "--margin", type=int, default=8, help="pixels by which each island is extended"
    )
    parsers["bake"].add_argument(
        "--new-layout", action="store_true", help="unwrap afresh even if the model has UVs"
    )
    parsers["bake"].add_argument("--no-antialias", action="store_true")
