"""fit, fit-views and info."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hktex.cli import assets, common
from hktex.cli.common import Arguments, Outcome
from hktex.errors import HKTexError
from hktex.progress import Progress
from hktex.utils import atomic

if TYPE_CHECKING:
    from hktex.sources.model import SourceModel
    from hktex.surface.mesh import Mesh
    from hktex.texture import Texture
    from hktex.utils.arrays import Array


def _saved(texture: "Texture", output: Path, with_mesh: bool, source_bytes: int) -> dict[str, Any]:
    texture.save(output, with_mesh)
    return {
        "output": str(output),
        **texture.summary(),
        "bytes": output.stat().st_size,
        "source_bytes": source_bytes,
    }


def fit_file(
    model: Path,
    output: Path,
    options: dict[str, Any],
    progress: Callable[[Progress], None] | None = None,
    onto: Path | None = None,
    reach: float | None = None,
) -> dict[str, Any]:
    """Fit a model's look, on its own mesh or on that of the file `onto`, and save the kernels."""
    from hktex.api.fitting import fit_model
    from hktex.api.transferring import transfer
    from hktex.assets.baking import plain_model
    from hktex.models import read_model

    with atomic.recording_reads() as inputs:
        light = read_model(onto, materials=False) if onto else None
        source = plain_model(model)
    common.check_output(output, *inputs)
    if light is None:
        texture = fit_model(source, progress=progress, **options)
    else:
        texture = transfer(
            replace(source, up=light.up), light.mesh, reach=reach, progress=progress, **options
        )
    fields = _saved(texture, output, options["with_mesh"], source.source_bytes)
    return {**fields, "inputs": [str(path) for path in inputs]}


def _picture_line(entry: dict[str, Any]) -> str:
    error = "outvoted" if entry["psnr"] is None else f"{entry['psnr']:.1f} dB"
    return (
        f"{entry['name']}: {error}, camera turned by {entry['turned_degrees']:.2f}° and moved by "
        f"{entry['moved_share']:.2%} of its distance, exposure {entry['exposure_stops']:+.2f} stops"
    )


def _described(fields: dict[str, Any]) -> Outcome:
    source = f" (source: {fields['source_bytes'] / 1000:,.1f} KB)" if fields["source_bytes"] else ""
    lines = [
        f"{fields['output']}: {fields['kernels']:,} {fields['model']} kernels, "
        f"{fields['bytes'] / 1000:.1f} KB{source}, "
        f"{fields['seconds']:.1f} s on {fields['device']}"
    ]
    lines += [f"  {name}: {psnr:.1f} dB" for name, psnr in fields["channel_psnr"].items()]
    if fields["normal_degrees"] is not None:
        lines.append(f"  normals are {fields['normal_degrees']:.2f}° off, as a root mean square")
    if fields["look_psnr"] is not None:
        lines.append(
            f"{fields['verdict']} Lit pictures of both agree to {fields['look_psnr']:.1f} dB."
        )
    if fields["view_psnr"] is not None:
        lines.append(
            f"  views: {fields['view_psnr']:.1f} dB, with {fields['unseen_share']:.1%} of the "
            "surface unseen"
        )
    lines += [f"  {_picture_line(entry)}" for entry in fields["pictures"] if not entry["left_out"]]
    return Outcome(fields, lines + [f"Note: {note}" for note in fields["notes"]])


def fit(arguments: Arguments) -> Outcome:
    """Fit kernels to the textures of a glTF, GLB, OBJ or PLY model."""
    if arguments.reach and not arguments.onto:
        raise HKTexError("--reach is for a transfer. Name the light mesh with --onto.")
    with common.progress_bar(arguments) as progress:
        output = arguments.output or (arguments.onto or arguments.input).with_suffix(".hktex")
        options = common.fit_options(arguments)
        return _described(
            fit_file(arguments.input, output, options, progress, arguments.onto, arguments.reach)
        )


def _simplified(data: bytes, simplify: int, options: dict[str, Any]) -> tuple[bytes, list[str]]:
    """Return a GLB from photographs with fewer triangles, and the notes on that."""
    from hktex.api.converting import convert

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fitted.glb")
        path.write_bytes(data)
        result = convert(path, simplify=simplify, **options)
    return result.data, result.notes


def _views_glb(
    arguments: Arguments, source: "SourceModel", light: "Array | None", options: dict[str, Any]
) -> dict[str, Any]:
    from hktex.api.views import fit_views
    from hktex.assets.from_fit import fitted_glb
    from hktex.rendering.scene import stage_of
    from hktex.sources.readers.views import read_views

    if not arguments.cameras or options["model"] != "local":
        raise HKTexError(
            "A GLB needs --cameras and the local model. For a textured model, use convert."
        )
    views = read_views(arguments.cameras, arguments.images, arguments.masks)
    up = arguments.up or source.up
    limit = options.pop("max_bytes")
    if limit is None and options["kernels"] is None:
        options["quality"] = options["quality"] or "medium"

    def fit(mesh: "Mesh", origin: "Array", room: int | None) -> "Texture":
        stage = replace(stage_of(mesh, light, up), origin=tuple(origin))
        return fit_views(mesh, views, up=up, stage=stage, max_bytes=room, **options)

    data, texture = fitted_glb(
        source.mesh,
        up,
        arguments.input.stem,
        light is None,
        None if arguments.simplify else limit,
        fit,
    )
    if arguments.simplify:
        data, notes = _simplified(data, arguments.simplify, options | {"max_bytes": limit})
        texture.report.notes += notes
    atomic.write_bytes(arguments.output, data)
    return {
        "output": str(arguments.output),
        **texture.summary(),
        "bytes": len(data),
        "source_bytes": 0,
    }


def fit_views(arguments: Arguments) -> Outcome:
    """Fit kernels to photographs, or to renders of a textured model."""
    from hktex.api import views as from_views
    from hktex.fitting.options import FitOptions
    from hktex.models import read_model
    from hktex.sources.readers.views import read_views

    output = arguments.output or arguments.input.with_suffix(".hktex")
    options = common.fit_options(arguments)
    common.check_output(output, arguments.input, arguments.cameras)
    if not arguments.cameras and (arguments.images or arguments.masks):
        raise HKTexError("--images and --masks need --cameras.")
    if arguments.simplify and output.suffix.lower() != ".glb":
        raise HKTexError("--simplify makes another mesh, so the output's name must end in .glb.")
    source = read_model(arguments.input, materials=not arguments.cameras)
    light = common.read_light(arguments.light)
    with_mesh = options.pop("with_mesh")
    with common.progress_bar(arguments) as progress:
        options["progress"] = progress
        if output.suffix.lower() == ".glb":
            return _described(_views_glb(arguments, source, light, options))
        if with_mesh:
            whole = FitOptions(max_bytes=options["max_bytes"], with_mesh=True)
            options["max_bytes"] = whole.beside_mesh(source.mesh).max_bytes
        if arguments.cameras:
            views = read_views(arguments.cameras, arguments.images, arguments.masks)
            texture = from_views.fit_views(
                source.mesh, views, light, up=arguments.up or source.up, **options
            )
        else:
            texture = from_views.fit_synthetic_views(
                source, light, arguments.views, arguments.size, **options
            )
    return _described(_saved(texture, output, with_mesh, source.source_bytes))


def info(arguments: Arguments) -> Outcome:
    """Check a .hktex file or a converted GLB, and say what it holds."""
    from hktex.codec import container

    if assets.is_gltf(arguments.input):
        return assets.info(arguments.input)
    data = atomic.read_bytes(arguments.input)
    header, payload, mesh = container.unpack(data, f'"{arguments.input}"')
    fields = {
        "version": header.version,
        "model": header.model,
        "kernels": header.kernels,
        "channels": dict(header.channels),
        "constants": header.constants,
        "ranges": header.ranges,
        "faces": header.mesh["faces"],
        "copies": header.copies,
        "sheets": header.sheets,
        "bytes": len(data),
        "kernel_bytes": len(payload),
        "mesh_bytes": len(mesh),
        "options": header.options,
    }
    return Outcome(
        fields,
        [f"{name.replace('_', ' '):<14}{value}" for name, value in fields.items() if value != {}],
    )


def add_commands(commands: Any) -> None:
    parsers = (
        common.add_command(commands, "fit", fit),
        common.add_command(commands, "fit-views", fit_views),
    )
    for parser, kinds in zip(parsers, (".hktex", ".hktex or .glb"), strict=True):
        parser.add_argument("input", type=Path, metavar="MODEL")
        parser.add_argument(
            "-o",
            "--output",
            type=Path,
            help=f"the {kinds} file to write (default: beside the model)",
        )
        common.add_fit_options(parser, from_uvs=parser is parsers[0])
    parsers[0].add_argument(
        "--onto",
        type=Path,
        metavar="LIGHT_MODEL",
        help="fit the look on this mesh instead, which lies in the same place and needs no UVs",
    )
    parsers[0].add_argument(
        "--reach",
        type=common.positive(float),
        metavar="LENGTH",
        help="how far from the light mesh the model may lie (default: measured)",
    )
    views = parsers[1]
    views.add_argument(
        "--cameras",
        type=Path,
        help="a transforms.json, a COLMAP model or a cameras.sfm; without it, the model is rendered",
    )
    views.add_argument(
        "--images", type=Path, help="the folder of the images, if it is not the usual one"
    )
    views.add_argument(
        "--masks", type=Path, help="a folder with a mask for each image: black is ignored"
    )
    common.add_light(views, "1")
    common.add_simplify(views)
    views.add_argument(
        "--up",
        choices=("Y", "Z"),
        help="the up axis, which orients a light map (default: by the model's format)",
    )
    views.add_argument(
        "--views", type=common.positive(int), default=48, help="how many views to render"
    )
    views.add_argument("--size", type=common.positive(int), default=256, help="their pixels a side")
    common.add_command(commands, "info", info).add_argument("input", type=Path, metavar="FILE")
