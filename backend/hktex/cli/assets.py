"""convert and view, and what the other commands do with a GLB that holds kernels."""

import json
import sys
import webbrowser
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hktex.cli import common
from hktex.cli.common import Arguments, Outcome
from hktex.errors import HKTexError
from hktex.utils import atomic

if TYPE_CHECKING:
    from hktex.gltf.document import Document


def is_gltf(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() in (".glb", ".gltf")


def is_converted(document: "Document") -> bool:
    """Return whether a file has kernels, or is a conversion in which images won everywhere."""
    from hktex.gltf.document import at
    from hktex.gltf.kernel_meshes import has_kernels

    return has_kernels(document) or at(document.json, "asset.generator") == "hktex"


def kernel_document(path: Path) -> "Document":
    from hktex.models import open_document

    document = open_document(path)
    if not is_converted(document):
        raise HKTexError(
            f'"{path.name}" holds no kernels. Make a file that does with `hktex convert`.'
        )
    return document


def _total_bytes(paths: list[Path]) -> int:
    return sum(path.stat().st_size for path in set(paths))


def convert(arguments: Arguments) -> Outcome:
    """Make a GLB with kernels in place of a model's images, and with its scene kept."""
    from hktex.api import converting

    output = arguments.output or arguments.input.with_suffix(".hktex.glb")
    if output.suffix.lower() != ".glb":
        raise HKTexError(f'Cannot write "{output}": end its name in .glb.')
    if arguments.with_mesh:
        raise HKTexError("--with-mesh is for a .hktex file. A GLB always holds its meshes.")
    common.check_output(output, arguments.input)
    options = common.fit_options(arguments)
    for name in ("images", "geometry", "keep_uvs", "simplify", "view", "plain"):
        if (given := getattr(arguments, name)) is not None:
            options[name] = given
    with common.progress_bar(arguments) as progress, atomic.recording_reads() as inputs:
        result = converting.convert(arguments.input, progress=progress, **options)
    common.check_output(output, *inputs)
    atomic.write_bytes(output, result.data)
    fields = {
        "output": str(output),
        **result.summary(),
        "source_bytes": _total_bytes(inputs),
        "inputs": list(map(str, inputs)),
    }
    kernels = (
        f", of which {fields['kernel_bytes'] / 1000:,.1f} KB are {fields['kernels']:,} kernels"
    )
    lines = [
        f"{output}: {fields['bytes'] / 1000:,.1f} KB "
        f"(source: {fields['source_bytes'] / 1000:,.1f} KB){kernels if result.textures else ''}; "
        f"{result.seconds:.0f} s"
    ]
    if result.look_psnr is not None:
        lines.append(
            f"{fields['verdict']} Lit pictures of both agree to {result.look_psnr:.1f} dB."
        )
    return Outcome(fields, lines + [f"Note: {note}" for note in result.notes])


def info(path: Path) -> Outcome:
    from hktex.gltf.kernel_meshes import kernel_files, read_kernel_meshes
    from hktex.utils.malformed import reading

    document = kernel_document(path)
    with reading(path):
        files = kernel_files(document)
        meshes = [
            {
                "mesh": index,
                "name": document.entry("meshes", index).get("name"),
                "faces": len(kernels.faces),
                "kernels": kernels.texture.kernels,
                "kernel_bytes": len(files[index]),
                "channels": dict(kernels.texture.channels),
            }
            for index, kernels in read_kernel_meshes(document).items()
        ]
    fields = {"bytes": path.stat().st_size} | {
        key: sum(mesh[key] for mesh in meshes) for key in ("faces", "kernels", "kernel_bytes")
    }
    fields |= {
        key: len(document.json.get(key, ()))
        for key in ("images", "materials", "nodes", "skins", "animations")
    }
    lines = [f"{name.replace('_', ' '):<14}{value}" for name, value in fields.items()]
    lines += [
        f"mesh {mesh['mesh']:<9}{mesh['kernels']} kernels: {', '.join(mesh['channels'])}"
        for mesh in meshes
    ]
    return Outcome({**fields, "meshes": meshes}, lines)


def bake(arguments: Arguments) -> Outcome:
    from hktex.assets.baking import baked_glb

    if arguments.output.suffix.lower() != ".glb":
        raise HKTexError(
            f'Cannot write "{arguments.output}": a GLB bakes to a name that ends in .glb.'
        )
    common.check_output(arguments.output, arguments.input)
    data = baked_glb(
        kernel_document(arguments.input),
        arguments.resolution,
        arguments.margin,
        not arguments.no_antialias,
    )
    atomic.write_bytes(arguments.output, data)
    return Outcome(
        {"outputs": [str(arguments.output)], "new_layout": True, "notes": []},
        [f"Wrote {arguments.output}"],
    )


def _tour(path: Path, model: Path | None, view: str) -> dict[str, Any]:
    """Return where one can stand in a GLB, and its worst places if its source is known."""
    from hktex.api.comparing import Comparer, file_scene
    from hktex.look.interiors import find_eyes
    from hktex.look.targets import USUAL_PIXELS

    if model is None:
        return {"eyes": find_eyes(file_scene(path), view).tolist()}
    return Comparer(file_scene(path), file_scene(model), USUAL_PIXELS, view).tour()


def _page(path: Path, model: Path | None, view: str) -> str:
    from hktex.assets.viewable import decompressed, texture_glb
    from hktex.codec import container
    from hktex.models import open_document, read_model
    from hktex.texture import decode
    from hktex.viewer.page import page, viewer_script

    viewer_script()
    size = path.stat().st_size if path.exists() else 0
    if path.suffix.lower() == ".hktex":
        data = atomic.read_bytes(path)
        mesh = (
            read_model(model, False).mesh
            if model and not container.unpack(data, f'"{path}"').mesh
            else None
        )
        if (texture := decode(data, mesh, f'"{path}"')).model != "local":
            raise HKTexError(
                "A browser shows only the local model. Use `hktex render` or `hktex bake`."
            )
        shown, tour = texture_glb(texture, path), {}
    else:
        shown, tour = decompressed(open_document(path)), _tour(path, model, view)
    with atomic.recording_reads() as inputs:
        source = decompressed(open_document(model)) if model else None
    return page(path.name, shown, source, size, _total_bytes(inputs), tour)


def view(arguments: Arguments) -> Outcome:
    """Show a converted GLB or a .hktex file in a browser, beside its source if that is given."""
    from hktex.viewer.server import page_server

    if arguments.html:
        common.check_output(arguments.html, arguments.input, arguments.mesh)
    data = _page(arguments.input, arguments.mesh, arguments.view or "auto").encode()
    if arguments.html:
        atomic.write_bytes(arguments.html, data)
        return Outcome({"output": str(arguments.html)}, [f"Wrote {arguments.html}"])
    with page_server(data, arguments.port) as server, suppress(KeyboardInterrupt):
        url = "http://{}:{}/".format(*server.socket.getsockname())
        print(
            json.dumps({"url": url}) if arguments.json else f"Serving {url} until Ctrl+C",
            flush=True,
        )
        if sys.stdout.isatty() and not arguments.no_browser:
            webbrowser.open(url)
        server.serve_forever()
    return Outcome({}, [])


def add_commands(commands: Any) -> None:
    parser = common.add_command(commands, "convert", convert)
    parser.add_argument("input", type=Path, metavar="MODEL", help="a glTF, GLB, OBJ or PLY file")
    parser.add_argument(
        "-o", "--output", type=Path, help="the .glb file to write (default: beside the model)"
    )
    common.add_fit_options(parser)
    common.add_convert_options(parser)

    parser = common.add_command(commands, "view", view)
    parser.add_argument("input", type=Path, metavar="FILE", help="a .glb or .hktex file")
    parser.add_argument(
        "mesh", type=Path, metavar="MODEL", nargs="?", help="its source, for the slider"
    )
    parser.add_argument(
        "--html", type=Path, metavar="OUT", help="write the page as one file that works offline"
    )
    common.add_view(parser)
    parser.add_argument("--port", type=int, default=0, help="by default, any that is free")
    parser.add_argument(
        "--no-browser", action="store_true", help="print the address, and open nothing"
    )
