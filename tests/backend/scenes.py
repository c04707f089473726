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
        {
            "name": "palette",
            "pbrMetallicRoughness": {"baseColorTexture": dot, "metallicFactor": 0},
            # No channel holds this map, so the material keeps its images.
            "extensions": {"KHR_materials_iridescence": {"iridescenceThicknessTexture": dot}},
        },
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
        "extensionsUsed": [*coat, "KHR_materials_iridescence"],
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


def blotches(size=256, seed=0, grain=2):
    """A smooth picture with some grain, whose PNG is far larger than its kernels."""
    rng = np.random.default_rng(seed)
    coarse = Image.fromarray(rng.integers(0, 256, (6, 6, 3), np.uint8))
    smooth = np.array(coarse.resize((size, size), Image.Resampling.BICUBIC))
    return rng.normal(smooth, grain).clip(0, 255).astype(np.uint8)


class Builder(GlbWriter):
    """This puts small glTF scenes together."""

    def paint(self, image=None, name="paint", **members):
        texture = {"index": self.texture(png(blotches() if image is None else image))}
        base = {"baseColorTexture": texture, "metallicFactor": 0}
        return self.add("materials", {"name": name, "pbrMetallicRoughness": base, **members})

    def surface(self, material, vertices, faces, **attributes):
        arrays = {"POSITION": vertices, "TEXCOORD_0": vertices[:, :2], **attributes}
        return {
            "material": material,
            "indices": self.accessor(np.ravel(faces)),
            "attributes": {
                name: self.accessor(np.array(values, "<f4"), False, name == "POSITION")
                for name, values in arrays.items()
            },
        }

    def hill(self, material, count=8, **attributes):
        flat = shapes.grid(count)
        x, y, _ = flat.vertices.T
        vertices = np.column_stack([x, y, 0.1 * np.sin(3 * x) * np.sin(3 * y)])
        slopes = 0.3 * np.cos(3 * x) * np.sin(3 * y), 0.3 * np.sin(3 * x) * np.cos(3 * y)
        normals = np.column_stack([-slopes[0], -slopes[1], 1 + 0 * x])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        return self.surface(material, vertices, flat.faces, NORMAL=normals, **attributes)

    def place(self, *primitives, **node):
        mesh = self.add("meshes", {"primitives": list(primitives)})
        return self.add("nodes", {"mesh": mesh, **node})

    def animate(self, target, times, values, **sampler):
        sampler |= {
            "input": floats(self, np.reshape(times, (-1, 1)), with_bounds=True),
            "output": floats(self, values),
        }
        animation = self.json.setdefault("animations", [{"samplers": [], "channels": []}])[0]
        animation["channels"].append({"sampler": len(animation["samplers"]), "target": target})
        animation["samplers"].append(sampler)

    def save(self, path, *extensions):
        self.json["scenes"] = [{"nodes": list(range(len(self.json["nodes"])))}]
        self.json["extensionsUsed"] = list(extensions)
        path.write_bytes(self.to_bytes())
        return path


def with_variants(path, size=512):
    builder = Builder()
    paints = [builder.paint(blotches(size, seed), f"paint {seed}") for seed in range(3)]
    mappings = [{"material": paint, "variants": [paint]} for paint in paints]
    shoe = builder.hill(paints[0], 24)
    builder.place(shoe | {"extensions": {"KHR_materials_variants": {"mappings": mappings}}})
    variants = [{"name": str(paint)} for paint in paints]
    builder.json["extensions"] = {"KHR_materials_variants": {"variants": variants}}
    return builder.save(path, "KHR_materials_variants")


def with_morphs(path, count=50):
    """Each target lifts one small patch, as those of a face do."""
    builder = Builder()
    face = builder.hill(builder.paint(), 40)
    places = shapes.grid(40).vertices
    face["targets"] = []
    for centre in np.random.default_rng(0).random((count, 2)):
        lift = (1 - np.linalg.norm(places[:, :2] - centre, axis=1) / 0.12).clip(0) ** 2
        face["targets"].append(
            {"POSITION": builder.accessor(np.outer(lift, [0.02, 0.01, 0.1]), False, True)}
        )
    node = builder.place(face)
    weights = np.random.default_rng(1).random((2 * count, 1))
    builder.animate({"node": node, "path": "weights"}, [0, 1], weights)
    return builder.save(path)


def with_long_animation(path, parts=12, keys=2000):
    builder = Builder()
    blade = builder.hill(builder.paint())
    builder.place(blade)
    times = np.arange(keys) / 30
    for number in range(parts):
        node = builder.add("nodes", {"mesh": 0, "translation": [number % 4, number // 4, 1]})
        half = 0.3 * np.sin(times * (1 + number / 7)) + 0.05 * np.sin(5 * times)
        turns = np.column_stack([0.6 * np.sin(half), 0.8 * np.sin(half), 0 * half, np.cos(half)])
        builder.animate({"node": node, "path": "rotation"}, times, turns)
        moves = np.outer(half, [0.2, 0, 1]) + [number % 4, number // 4, 1]
        builder.animate({"node": node, "path": "translation"}, times, moves)
        builder.animate({"node": node, "path": "scale"}, times, np.ones((keys, 3)))
    return builder.save(path)


def with_greedy_draco(path):
    """Its Draco stream is a bare header that claims one triangle with 60 million vertices."""
    builder = Builder()
    stream = b"DRACO\x02\x02\x01\x00\x00\x00" + bytes([1, 0x80, 0x8E, 0xCE, 0x1C]) + bytes(16)
    draco = {"bufferView": builder.view(stream), "attributes": {"POSITION": 0}}
    positions = builder.describe(np.eye(3, dtype="<f4"), with_bounds=True)
    indices = builder.describe(np.zeros((3, 1), "<u2"))
    entry = {"attributes": {"POSITION": positions}, "indices": indices}
    builder.place(entry | {"extensions": {"KHR_draco_mesh_compression": draco}})
    return builder.save(path, "KHR_draco_mesh_compression")
