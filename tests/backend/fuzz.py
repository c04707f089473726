"""Damage valid files at random, and read them under a cap on memory and time.

    python tests/backend/fuzz.py KIND ROUNDS SEED

prints every failure that is not a worded HKTexError, then how many files were read and refused.
"""

import copy
import json
import random
import re
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapes

import hktex
from hktex.codec import container
from hktex.texture import decode, encode

MEMORY, SECONDS = 2 << 30, 30
NUMBERS = [
    0,
    -1,
    1,
    2,
    3,
    7,
    255,
    65536,
    2**31,
    -(2**31),
    10**7,
    10**12,
    10**30,
    0.5,
    1e300,
    1e-300,
]
VALUES = [
    *NUMBERS,
    float("nan"),
    float("inf"),
    None,
    True,
    "",
    "\0",
    "a" * 5000,
    "/dev/zero",
    "..",
    [],
    {},
    [[]],
]
WORDS = [
    *map(str, NUMBERS),
    "nan",
    "-inf",
    "",
    "/",
    "//",
    "\\",
    "#",
    "\0",
    "\n",
    "-s",
    "-bm",
    "f",
    "9" * 5000,
]
REPR = re.compile(r"\w+Error|<class|\bNoneType|Traceback|np\.|\bdtype")


def damaged_bytes(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 5])):
        place = rng.randrange(len(data) + 1)
        size = rng.choice([1, 1, 1, 4, 40])
        data[place : place + size] = rng.choice(
            [rng.randbytes(size), b"\xff" * size, bytes(size), b""]
        )
    return bytes(data)


def damaged_text(data, rng):
    words = re.split(rb"([\s/]+)", data)
    for _ in range(rng.choice([1, 1, 2, 4])):
        words[rng.randrange(len(words))] = rng.choice(
            [rng.choice(WORDS).encode(), rng.choice(words)]
        )
    return b"".join(words) if rng.random() < 0.8 else damaged_bytes(data, rng)


def damaged_tree(root, rng):
    def places(holder):
        keys = range(len(holder)) if isinstance(holder, list) else holder
        for key in keys:
            yield holder, key
            if isinstance(holder[key], list | dict):
                yield from places(holder[key])

    root = json.loads(json.dumps(root))
    for _ in range(rng.choice([1, 1, 2, 3])):
        everywhere = list(places(root))
        (holder, key), (other, other_key) = rng.choice(everywhere), rng.choice(everywhere)
        if rng.random() < 0.2:
            del holder[key]
        else:
            holder[key] = copy.deepcopy(
                rng.choice([rng.choice(VALUES), rng.choice(NUMBERS), other[other_key]])
            )
    return root


def use_model(path):
    hktex.read_model(path, materials=False)
    source = hktex.read_model(path)
    assert source.mesh.radial.size
    sampler = source.sampler(source.survey()[0])
    assert np.isfinite(sampler(*shapes.points(source.mesh, 50))).all()
    sampler.corner_keys()


def gltf(folder):
    document = shapes.gltf_document(
        COLOR_0=np.ones((4, 4)), NORMAL=[[0, 0, 1]] * 4, TANGENT=[[1, 0, 0, 1]] * 4
    )
    texture = {
        "index": 0,
        "extensions": {"KHR_texture_transform": {"scale": [2, 1], "rotation": 1}},
    }
    gloss = {
        "diffuseTexture": texture,
        "specularGlossinessTexture": texture,
        "specularFactor": [1, 1, 1],
    }
    document["materials"][0] |= {
        "alphaMode": "MASK",
        "alphaCutoff": 0.3,
        "normalTexture": {"index": 0, "scale": 2},
    }
    document["materials"].append({"extensions": {"KHR_materials_pbrSpecularGlossiness": gloss}})
    primitives = document["meshes"][0]["primitives"]
    primitives.append(primitives[0] | {"material": 1, "mode": 5})
    indices = {"bufferView": primitives[0]["indices"], "componentType": 5121}
    document["accessors"][0]["sparse"] = {
        "count": 1,
        "indices": indices,
        "values": {"bufferView": 0},
    }
    instances = {"EXT_mesh_gpu_instancing": {"attributes": {"TRANSLATION": 0}}}
    document["nodes"] = [
        {"mesh": 0, "skin": 0, "children": [1], "rotation": [0, 0, 0, 1]},
        {"mesh": 0, "matrix": np.eye(4).ravel().tolist(), "extensions": instances},
    ]
    inverse = shapes.add_accessor(document, np.eye(4).reshape(1, 16), "MAT4")
    document["skins"] = [{"joints": [1], "inverseBindMatrices": inverse}]
    return lambda rng: use_model(shapes.write_json(folder / "a.gltf", damaged_tree(document, rng)))


def damaging(originals, damage, use):
    """Damage one of these files in each round."""
    contents = {path: path.read_bytes() for path in originals}

    def attempt(rng):
        victim = rng.choice(originals)
        for path, data in contents.items():
            path.write_bytes(damage(data, rng) if path == victim else data)
        use(victim)

    return attempt


def obj(folder):
    maps = "\nmap_d paint.png\nNs 90\nKe 1 0 0\nbump -bm 2 paint.png"
    path = shapes.write_obj(folder, texture="-s 2 2 1 -clamp on paint.png" + maps)
    path.write_text(
        path.read_text() + "v 0.9 0.4 0 1 0 0\nvn 0 0 1\nf 1/1/1 2/2/1 3/3/1 -1/4/1 4/4/1\n"
    )
    return damaging([path, path.with_suffix(".mtl")], damaged_text, lambda _: use_model(path))


def ply(folder):
    vertex = {"float x": [0, 1, 1, 0], "float y": [0, 0, 1, 1], "float z": [0] * 4}
    vertex |= {f"uchar {name}": [9] * 4 for name in ("red", "green", "blue")}
    face = {
        "int vertex_indices": [[0, 1, 2, 3], [0, 2, 3]],
        "float texcoord": [[0.5] * 8, [0.5] * 6],
    }
    paths = [
        shapes.write_ply(folder / f"{how}.ply", vertex, face, how)
        for how in ("ascii", "binary_big_endian")
    ]
    return damaging(paths, damaged_text, use_model)


def cameras(folder):
    model = shapes.colmap_binary(folder) / "sparse" / "0"
    (folder / "text").mkdir()
    (folder / "text" / "cameras.txt").write_text("1 OPENCV 16 12 20 20 8 6 0.1 0 0 0\n")
    (folder / "text" / "images.txt").write_text("1 0 1 0 0 -0.5 0.5 3 1 a b.png\n1 2 -1\n")
    frame = {
        "file_path": "images/a b",
        "transform_matrix": np.eye(4).tolist(),
        "mask_path": "images/a b.png",
    }
    root = {
        "camera_angle_x": 1,
        "w": 16,
        "h": 12,
        "cx": 8,
        "distortion_params": [0.1] * 6,
        "frames": [frame],
    }

    def use(path):
        for view in hktex.read_views(path):
            view.camera.directions(view.camera.pixel_centres())

    kinds = [
        damaging(sorted(model.iterdir()), damaged_bytes, use),
        damaging(sorted((folder / "text").iterdir()), damaged_text, use),
        lambda rng: use(shapes.write_json(folder / "a.json", damaged_tree(root, rng))),
    ]
    return lambda rng: rng.choice(kinds)(rng)


def texture(folder):
    """Checksums are made valid again, and half the files lose their sketch, as old ones lack it."""
    textures = [
        hktex.load(path) for path in sorted(Path(__file__).parents[1].glob("golden/*.hktex"))
    ]
    textures = [one for one in textures if not one.kernel_model.has_basis]

    def attempt(rng):
        chosen, part = rng.choice(textures), rng.choice(["payload", "mesh", "header", "codes"])
        parts = container.unpack(chosen.to_bytes(with_mesh=True), "It")
        if rng.random() < 0.5:
            parts.header.mesh.pop("sketch", None)
        if part == "header":
            members = {key: value for key, value in vars(parts.header).items() if key != "version"}
            parts = parts._replace(header=replace(parts.header, **damaged_tree(members, rng)))
        elif part == "codes":
            name = rng.choice(["shapes", "offsets", "colours"])
            column = getattr(chosen.codes, name).copy()
            column[:: rng.choice([1, 50]), rng.randrange(column.shape[1])] = rng.choice(
                [-9999, -9, 9, 9999]
            )
            others = chosen.instancing, chosen.kernel_model, chosen.base_colours
            try:
                data = encode(parts.header, *others, replace(chosen.codes, **{name: column}))
            except ValueError:
                return
            parts = container.unpack(data, "It")._replace(mesh=parts.mesh)
        else:
            parts = parts._replace(**{part: damaged_bytes(getattr(parts, part), rng)})
        opened = decode(container.pack(parts), None, "It")
        assert np.isfinite(opened.sample_all(*shapes.points(opened.mesh, 200))).all()

    return attempt


def rewriter(folder):
    """Whatever is written of a damaged scene must open again. Its one image is too small to fit."""
    document = shapes.gltf_document(NORMAL=[[0, 0, 1]] * 4, TEXCOORD_1=np.zeros((4, 2)))
    primitive = document["meshes"][0]["primitives"][0]
    primitive["targets"] = [{"POSITION": shapes.add_accessor(document, np.eye(4, 3))}]
    primitive["extensions"] = {
        "KHR_materials_variants": {"mappings": [{"material": 1, "variants": [0]}]}
    }
    document["materials"].append(document["materials"][0] | {"alphaMode": "BLEND"})
    times = shapes.add_accessor(document, [[0.0], [1.0], [2.0]], "SCALAR")
    outputs = {
        "rotation": shapes.add_accessor(document, np.eye(3, 4)),
        "translation": shapes.add_accessor(document, np.eye(3)),
        "weights": times,
    }
    samplers = [{"input": times, "output": output} for output in outputs.values()]
    channels = [
        {"sampler": number, "target": {"node": 0, "path": path}}
        for number, path in enumerate(outputs)
    ]
    document["animations"] = [{"samplers": samplers, "channels": channels}]
    inverse = shapes.add_accessor(document, np.eye(4).reshape(1, 16), "MAT4")
    document["skins"] = [{"joints": [0], "inverseBindMatrices": inverse}]

    def attempt(rng):
        path = shapes.write_json(folder / "a.gltf", damaged_tree(document, rng))
        geometry = rng.choice(["draco", "meshopt", "none"])
        result = hktex.convert(path, geometry=geometry, pixels=32, preset="draft", images="never")
        (folder / "out.glb").write_bytes(result.data)
        try:
            hktex.read_model(folder / "out.glb", materials=False)
        except hktex.HKTexError as error:
            # A mesh that is in no scene is written, but not read as a model.
            assert "no triangles" in str(error) or "area" in str(error), error

    return attempt


KINDS = {kind.__name__: kind for kind in (texture, gltf, obj, ply, cameras, rewriter)}


def main(kind, rounds, seed):
    def too_slow(*_):
        raise SystemExit(f"round {number} took over {SECONDS} s")

    warnings.simplefilter("ignore")
    signal.signal(signal.SIGPROF, too_slow)
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    counts = {"read": 0, "refused": 0}
    with tempfile.TemporaryDirectory() as folder:
        attempt = KINDS[kind](Path(folder))
        for number in range(int(rounds)):
            # The first files that get far enough also compile the kernels.
            signal.setitimer(signal.ITIMER_PROF, SECONDS * (1 if counts["read"] > 20 else 10))
            try:
                attempt(random.Random(f"{seed} {number}"))
                counts["read"] += 1
            except hktex.HKTexError as error:
                counts["refused"] += 1
                if REPR.search(str(error)):
                    print(f"round {number}: {error}")
            except Exception:
                print(f"round {number}: {traceback.format_exc(-2)}")
    print(json.dumps(counts))


if __name__ == "__main__":
    main(*sys.argv[1:])
