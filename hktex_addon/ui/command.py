"""`blender --command hktex`: convert .blend files without a window."""

import argparse
import json
import sys
from dataclasses import replace
from pathlib import Path

import bpy

from ..actions import convert, small_glb
from ..actions.options import FileOptions, Options
from ..common import Refusal
from ..preview import store
from .driver import finish
from .properties import FILE_SWITCHES, GEOMETRIES, IMAGES, MODELS, PRESETS, QUALITIES, VIEWS


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="blender --command hktex", description="Convert the textured meshes of .blend files."
    )
    parser.add_argument(
        "input", type=Path, help="a .blend file, or a folder that is searched for them"
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "-o",
        "--output",
        type=Path,
        help="a .blend or .glb file, or a folder (default: NAME_hktex.blend beside each input)",
    )
    where.add_argument("--in-place", action="store_true", help="overwrite the inputs")
    parser.add_argument(
        "--glb", action="store_true", help="write each scene as a small GLB, as an output .glb does"
    )
    parser.add_argument("--quality", choices=[key.lower() for key, *_ in QUALITIES], default="")
    parser.add_argument("--pixels", type=int, default=Options.pixels)
    parser.add_argument("--view", choices=[key.lower() for key, *_ in VIEWS], default="auto")
    parser.add_argument("--kernels", type=int, default=0)
    parser.add_argument("--max-kb", type=float, default=0)
    parser.add_argument("--target-psnr", type=float, default=0)
    parser.add_argument("--model", choices=[key.lower() for key, *_ in MODELS], default="local")
    parser.add_argument(
        "--preset", choices=[key.lower() for key, *_ in PRESETS], default="standard"
    )
    parser.add_argument("--seed", type=int, default=0)
    for name, choices in (("images", IMAGES), ("geometry", GEOMETRIES)):
        keys = [key.lower() for key, *_ in choices]
        parser.add_argument(f"--{name}", choices=keys, default=keys[0])
    for name, (_, text) in FILE_SWITCHES.items():
        parser.add_argument("--" + name.replace("_", "-"), action="store_true", help=text)
    parser.add_argument("--light-samples", type=int, default=0, help="0 chooses by the noise")
    return parser


def _arguments(argv: list[str]) -> argparse.Namespace:
    parser = _parser()
    arguments = parser.parse_args(argv)
    arguments.glb |= arguments.output is not None and arguments.output.suffix.lower() == ".glb"
    is_for_blend = arguments.in_place or arguments.kernels or arguments.target_psnr
    if arguments.glb and (is_for_blend or arguments.model != "local"):
        parser.error("--in-place, --kernels, --target-psnr and --model are not for a GLB")
    if not arguments.glb and any(getattr(arguments, name) for name in FILE_SWITCHES):
        parser.error("those options are for a GLB. Add --glb, or end the output's name in .glb")
    return arguments


def _destination(source: Path, arguments: argparse.Namespace) -> Path:
    suffix = ".glb" if arguments.glb else ".blend"
    if arguments.in_place:
        return source
    if arguments.output is None:
        return source.with_name(f"{source.stem}_hktex{suffix}")
    if arguments.input.is_dir():
        return arguments.output / source.relative_to(arguments.input).with_suffix(suffix)
    is_file = arguments.output.suffix.lower() == suffix
    return arguments.output if is_file else arguments.output / source.with_suffix(suffix).name


def _open(source: Path) -> None:
    bpy.ops.wm.open_mainfile(filepath=str(source), load_ui=True, use_scripts=False)
    if bpy.context.object and bpy.context.object.mode != "OBJECT":
        bpy.ops.object.mode_set(mode="OBJECT")


def convert_file(source: Path, destination: Path, options: Options) -> list[str]:
    """Convert every local mesh that has a material, and save the result."""
    _open(source)
    meshes = [
        obj
        for obj in bpy.data.objects
        if obj.type == "MESH" and obj.data.polygons and obj.users_scene
    ]
    wanted = [
        obj
        for obj in meshes
        if any(slot.material for slot in obj.material_slots) and not store.is_converted(obj)
    ]
    local = [obj for obj in wanted if not (obj.library or obj.data.library)]
    if not local:
        raise Refusal("it has no local, unconverted mesh with a material.")
    lines = finish(convert.convert(local, options))
    destination.parent.mkdir(parents=True, exist_ok=True)
    bpy.ops.wm.save_as_mainfile(filepath=str(destination), copy=True)
    return lines + [
        f'"{obj.name}" is linked from a library, and was left as it is.'
        for obj in wanted
        if obj not in local
    ]


def export_file(source: Path, destination: Path, options: Options, file: FileOptions) -> list[str]:
    """Write all that is visible in a file's scene as a small GLB."""
    _open(source)
    destination.parent.mkdir(parents=True, exist_ok=True)
    objects = small_glb.objects_to_export(bpy.context, use_selection=False)
    asked = replace(options, quality=options.quality or "MEDIUM")
    return finish(small_glb.export_glb(objects, destination, asked, file))


def main(argv: list[str]) -> int:
    try:
        arguments = _arguments(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    names = (
        "quality",
        "pixels",
        "view",
        "kernels",
        "max_kb",
        "target_psnr",
        "model",
        "preset",
        "seed",
    )
    options = Options(**{name: getattr(arguments, name) for name in names})
    sources = [arguments.input]
    if arguments.input.is_dir():
        found = sorted(arguments.input.rglob("*.blend"))
        results = {
            _destination(path, arguments).resolve()
            for path in found
            if _destination(path, arguments).resolve() != path.resolve()
        }
        sources = [path for path in found if path.resolve() not in results]
    failures = 0
    inputs = {path.resolve() for path in sources}
    for source in sources:
        destination = _destination(source, arguments).resolve()
        try:
            if not arguments.in_place and (
                destination in inputs or destination.exists() and destination.samefile(source)
            ):
                raise Refusal("the output is an input. Use --in-place to overwrite it.")
            if arguments.glb:
                lines = export_file(
                    source.resolve(), destination, options, FileOptions.of(arguments)
                )
            else:
                lines = convert_file(source.resolve(), destination, options)
            print(
                json.dumps({"input": str(source), "output": str(destination), "report": lines}),
                flush=True,
            )
        except (Refusal, RuntimeError, OSError) as error:
            failures += 1
            print(f'error: "{source}": {str(error).strip()}', file=sys.stderr, flush=True)
    if not sources:
        print(f'error: there is no .blend file in "{arguments.input}".', file=sys.stderr)
    return int(failures > 0 or not sources)
