"""`--simplify` on heavy meshes, beside glTF-Transform's simplification to as many triangles.

    python benchmarks/simplify.py --out out/simplify

Both are seen in Chromium. The last two columns compare the simplifiers alone, at a fifth of the
triangles: ours, and meshoptimizer's on the same welded mesh.
"""

import importlib
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import rival
import sculpts
import suite
import yardstick

import hktex
from hktex.assets.simplifying.collapsing import Shape, collapsed, distance_from
from hktex.look.viewing import diagonal_of

sys.path.insert(0, str(suite.ROOT / "tests" / "backend"))
scenes = importlib.import_module("scenes")
browser, looks = yardstick.browser, yardstick.looks
PIXELS = 1024
MESHOPTIMIZER = """
import { readFileSync as read, writeFileSync as write } from "node:fs";
import { MeshoptSimplifier as simplifier } from "meshoptimizer";
const [folder, count] = process.argv.slice(1);
const load = (Kind, name) => new Kind(new Uint8Array(read(`${folder}/${name}`)).buffer);
await simplifier.ready;
const given = [load(Uint32Array, "faces"), load(Float32Array, "vertices")];
write(`${folder}/faces`, simplifier.simplify(...given, 3, 3 * count, 1)[0]);
"""


def generated(name: str, path: Path) -> Path:
    dense, builder = getattr(sculpts, name)(), scenes.Builder()
    corners = np.array([0, 1, 2, 0, 2, 3])
    if dense.image is None:
        material = builder.add("materials", {"pbrMetallicRoughness": {"metallicFactor": 0}})
        rows, faces, more = slice(None), dense.quads[:, corners], {"COLOR_0": dense.colours}
    else:
        material = builder.paint(np.round(255 * dense.image[::-1]).astype(np.uint8))
        rows = dense.quads.ravel()
        faces = np.arange(len(rows)).reshape(-1, 4)[:, corners]
        more = {"TEXCOORD_0": dense.uvs.reshape(-1, 2) * [1, -1] + [0, 1]}
    whole = hktex.Mesh(dense.vertices, dense.quads[:, corners].reshape(-1, 3))
    normals = np.zeros_like(dense.vertices)
    normals[whole.faces] = whole.corner_normals
    builder.place(
        builder.surface(material, dense.vertices[rows], faces, NORMAL=normals[rows], **more)
    )
    return builder.save(path)


def distances(source: Path, folder: Path) -> list[float]:
    """Return both simplifiers' root mean square distances from the source, in pixels."""
    mesh = hktex.read_model(source, False).mesh
    vertices = np.zeros((mesh.welded.max() + 1, 3))
    vertices[mesh.welded] = mesh.vertices[mesh.faces] * PIXELS / diagonal_of(mesh)
    shape, count = (
        Shape(vertices, mesh.welded, np.zeros((len(vertices), 0, 3))),
        len(mesh.faces) // 5,
    )
    shape.faces.astype("<u4").tofile(folder / "faces")
    vertices.astype("<f4").tofile(folder / "vertices")
    words = "node", "--input-type=module", "-e", MESHOPTIMIZER, folder.resolve(), str(count)
    subprocess.run(words, cwd=browser.WEB, check=True)
    faces = np.fromfile(folder / "faces", "<u4").reshape(-1, 3)
    (ours,) = collapsed([shape], count, keeps_borders=False)
    measure = distance_from(shape)
    return [measure(ours.corners_of(shape)), measure(vertices[faces])]


def measure(stage, source: Path, result: Path) -> dict:
    triangles = [len(hktex.read_model(path, False).mesh.faces) for path in (source, result)]
    # Neither the browser nor the rival reads OBJ.
    is_obj = source.suffix == ".obj"
    plain = rival.without_tangents(source, result.with_suffix(".plain.glb")) if is_obj else source
    theirs = result.with_suffix(".rival.glb")
    simplifying = f"--simplify-ratio={triangles[1] / triangles[0]}", "--simplify-error=1"
    words = "optimize", plain, theirs, "--compress=draco", "--texture-compress=avif", *simplifying
    subprocess.run([*rival.GLTF_TRANSFORM, *words], check=True, capture_output=True)
    wanted = looks.reference(stage, plain, PIXELS).picture
    return {
        "triangles": triangles,
        "bytes": [rival.gzipped(path) for path in (result, theirs)],
        "psnr": [
            browser.psnr(wanted, looks.picture_of(stage, one, PIXELS)) for one in (result, theirs)
        ],
        "distances": distances(source, result.parent),
    }


def main() -> None:
    parser = suite.parser(__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/simplify"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    sources = suite.chosen(arguments, ("ycb_banana", "cat"))
    for name in ("sculpt", "scan"):
        path = sources[name] = arguments.out / f"{name}.source.glb"
        if not path.exists():
            generated(name, path)
    results = {name: arguments.out / f"{name}.glb" for name in sources}
    costs = {
        name: yardstick.remembered(
            path.with_suffix(".json"),
            partial(yardstick.converted, sources[name], path, ["--simplify"]),
        )
        for name, path in results.items()
    }
    suite.heading(
        "Model",
        "Triangles",
        "Left",
        "KB",
        "Rival, KB",
        "dB",
        "Rival, dB",
        "Processor, s",
        "Peak, MB",
        "Distance, px",
        "meshoptimizer, px",
    )
    with browser.stage("mesa") as stage:
        for name, path in results.items():
            found = yardstick.remembered(
                path.with_suffix(".shown.json"), partial(measure, stage, sources[name], path)
            )
            suite.row(
                name,
                *(f"{one:,}" for one in found["triangles"]),
                *(round(one / 1000) for one in found["bytes"]),
                *(f"{one:.1f}" for one in found["psnr"]),
                *(round(costs[name][one]) for one in ("processor", "megabytes")),
                *(f"{one:.3f}" for one in found["distances"]),
            )


if __name__ == "__main__":
    main()
