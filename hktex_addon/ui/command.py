"""`blender --command hktex`: convert .blend files without a window."""

import argparse
import json
import sys
from pathlib import Path

import bpy

from ..actions import convert
from ..actions.options import Options
from ..common import Refusal
from ..preview import store
from .driver import finish
from .properties import MODELS, PRESETS, QUALITIES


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
        help="a file or a folder (default: NAME_hktex.blend beside each input)",
    )
    where.add_argument("--in-place", action="store_true", help="overwrite the inputs")
    parser.add_argument("--quality", choices=[key.lower() for key, *_ in QUALITIES], default="")
    parser.add_argument("--pixels", type=int, default=Options.pixels)
    parser.add_argument("--kernels", type=int, default=0)
    parser.add_argument("--max-kb", type=float, default=0)
    parser.add_argument("--target-psnr", type=float, default=0)
    parser.add_argument("--model", choices=[key.lower() for key, *_ in MODELS], default="local")
    parser.add_argument(
        "--preset", choices=[key.lower() for key, *_ in PRESETS], default="standard"
    )
    parser.add_argument("--seed", type=int, default=0)
    return parser


def _destination(source: Path, arguments: argparse.Namespace) -> Path:
    if arguments.in_place:
        return source
    if arguments.output is None:
        return source.with_name(f"{source.stem}_hktex.blend")
    if arguments.input.is_dir():
        return arguments.output / source.relative_to(arguments.input)
    return (
        arguments.output if arguments.output.suffix == ".blend" else arguments.output / source.name
    )


def convert_file(source: Path, destination: Path, options: Options) -> list[str]:
    """Convert every local mesh that has a material, and save the result."""
    bpy.ops.wm.open_mainfile(filepath=str(source), load_ui=True, use_scripts=False)
    if bpy.context.object and bpy.context.object.mode != "OBJECT":
        bpy.ops.object.mode_set(mode="OBJECT")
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


def main(argv: list[str]) -> int:
    try:
        arguments = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    names = ("quality", "pixels", "kernels", "max_kb", "target_psnr", "model", "preset", "seed")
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
