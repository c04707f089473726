"""A generated glTF scene with one of everything that a conversion must keep."""

import io

import numpy as np
import shapes
from PIL import Image

from hktex.gltf.writer import GlbWriter

SCRIPT = '</script><img src=x onerror="window.hacked=1">'


def png(pixels):
    stream = io.BytesIO()
    Image.fromarray(pixels).save(stream, "PNG")
    return stream.getvalue()


def floats(writer, values, **options):
    return writer.other_accessor(np.array(values, "<f4"), **options)


def sheet(writer, material, tiles=1, shift=0, **more):
    """A bent square, cut along a seam."""
    flat = shapes.grid(4)
    places = flat.vertices[flat.faces].reshape(-1, 3)
    bent = places + [shift, 0, 0] + [0, 0, 0.2] * places[:, :1] ** 2
    normals = np.column_stack([-0.4 * places[:, 0], 0 * places[:, 0], 1 + 0 * places[:, 0]])
    arrays = {
        "POSITION": bent,
        "NORMAL": normals / np.linalg.norm(normals, axis=1, keepdims=True),
        "TEXCOORD_0": tiles * places[:, :2] * [1, -1] + [0, 1],
    }
    arrays |= {name: make(places) for name, make in more.items()}
    return {
        "material": material,
        "attributes": {
            name: writer.accessor(values, False, name == "POSITION")
            for name, values in arrays.items()
        },
    }


def whole_scene(path):
    """A skinned, morphing sheet, a mirrored instance of a partly tiled cut-out, and a camera."""
    writer, noise = GlbWriter(), np.random.default_rng(0).integers(0, 2, (256, 256, 3), np.uint8)
    smooth = np.array(
        Image.fromarray(shapes.picture(32)).resize((256, 256), Image.Resampling.BICUBIC)
    )
    y, x = np.mgrid[0:256, 0:256] - 127.5
    disc = np.where(np.hypot(x, y) < 100, 255, 0).astype(np.uint8)
    colour, cut_out, normal = (
        {"index": writer.texture(png(image))}
        for image in (smooth ^ noise, np.dstack([smooth ^ noise, disc]), shapes.bumps(256))
    )
    dot = {"index": writer.texture(png(shapes.QUADRANTS))}
    coat = {
        "KHR_materials_clearcoat": {"clearcoatFactor": 0.25},
        "KHR_materials_ior": {"ior": 1.25},
    }
    writer.json["materials"] = [
        {
            "name": "skin",
            "pbrMetallicRoughness": {
                "baseColorTexture": colour,
                "metallicFactor": 0,
                "roughnessFactor": 0.625,
            },
            "normalTexture": normal,
            "extensions": coat,
        },
        {
            "name": "leaf",
            "pbrMetallicRoughness": {"baseColorTexture": cut_out, "metallicFactor": 0},
            "alphaMode": "MASK",
            "doubleSided": True,
        },
        {
            "name": "floor",
            "pbrMetallicRoughness": {"baseColorTexture": colour, "metallicFactor": 0},
            "emissiveTexture": colour,
            "emissiveFactor": [0.2, 0, 0.1],
        },
        {"name": "palette", "pbrMetallicRoughness": {"baseColorTexture": dot, "metallicFactor": 0}},
    ]
    joints = {
        "JOINTS_0": lambda places: np.tile(np.uint8([0, 1, 0, 0]), (len(places), 1)),
        "WEIGHTS_0": lambda places: np.column_stack(
            [0.9 - 0.8 * places[:, 1], 0.1 + 0.8 * places[:, 1], 0 * places[:, :2]]
        ),
    }
    body = sheet(writer, 0, **joints)
    flat = shapes.grid(4)
    body["targets"] = [
        {
            "POSITION": writer.accessor(
                flat.vertices[flat.faces].reshape(-1, 3)[:, [2, 2, 1]] * 0.2, False, True
            )
        }
    ]
    parts = [sheet(writer, 1), sheet(writer, 2, 4, 1.1), sheet(writer, 3, 1, 2.2)]
    times = floats(writer, [[0], [1]], with_bounds=True)
    samplers = [
        {"input": times, "output": floats(writer, values)}
        for values in ([[0, 0, 0, 1], [0.28, 0, 0, 0.96]], [[0], [1]])
    ]
    targets = {"node": 2, "path": "rotation"}, {"node": 0, "path": "weights"}
    writer.json |= {
        "extensionsUsed": list(coat),
        "meshes": [{"name": "body", "primitives": [body]}, {"name": "parts", "primitives": parts}],
        "nodes": [
            {"name": "body", "mesh": 0, "skin": 0},
            {"name": "hip", "children": [2], "translation": [0, 1.1, 0]},
            {"name": "neck"},
            {"name": "parts", "mesh": 1},
            {"name": "mirrored", "mesh": 1, "translation": [3.2, -1.1, 0], "scale": [-1, 1, 1]},
            {"name": "eye", "camera": 0},
        ],
        "cameras": [{"type": "perspective", "perspective": {"yfov": 0.5, "znear": 0.125}}],
        "skins": [
            {"joints": [1, 2], "inverseBindMatrices": floats(writer, [np.eye(4).ravel()] * 2)}
        ],
        "animations": [
            {
                "name": SCRIPT,
                "samplers": samplers,
                "channels": [
                    {"sampler": index, "target": target} for index, target in enumerate(targets)
                ],
            }
        ],
        "scenes": [{"nodes": [0, 1, 3, 4, 5]}],
        "scene": 0,
    }
    path.write_bytes(writer.to_bytes())
    return path


def rewritten(source, path, change):
    """As another tool would leave it: `change` edits each primitive, and the kernels stay."""
    from hktex.gltf.document import Document, at
    from hktex.gltf.kernel_meshes import EXTENSION, kernel_files
    from hktex.gltf.primitives import read_primitive
    from hktex.gltf.rewriting import Rewriter
    from hktex.gltf.writer import put

    document = Document(source)
    rewriter = Rewriter(document)
    for index, data in kernel_files(document).items():
        for old, entry in rewriter.surfaces(index):
            primitive, kernels = change(read_primitive(document, old), data)
            rewriter.replace(entry, primitive)
            put(entry, EXTENSION, at(old, EXTENSION, {"channels": {}}))
        put(
            rewriter.json["meshes"][index], EXTENSION + ".bufferView", rewriter.writer.view(kernels)
        )
    path.write_bytes(rewriter.to_bytes())
    return path
