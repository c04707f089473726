"""Generated meshes, colour functions and model files."""

import base64
import io
import json
import struct

import numpy as np
from PIL import Image
from scipy import ndimage

import hktex
from hktex.kernels.local import LocalModel
from hktex.kernels.model import Kernels
from hktex.shading.compiling import compile_table
from hktex.sources.model import Layer, SourceModel


def grid(count, size=1.0):
    x, y = np.meshgrid(*[np.linspace(0, size, count + 1)] * 2)
    first = (np.arange(count)[:, None] * (count + 1) + np.arange(count)).ravel()
    faces = first[:, None, None] + np.array([[0, 1, count + 2], [0, count + 2, count + 1]])
    return hktex.Mesh(np.stack([x.ravel(), y.ravel(), 0 * x.ravel()], 1), faces.reshape(-1, 3))


def cube(count=1):
    """Six separate sheets, which only welding joins."""
    sheet, vertices, faces = grid(count, 2), [], []
    for axis in range(3):
        for side in (-1, 1):
            faces.append(sheet.faces[:, ::side] + len(vertices) * len(sheet.vertices))
            vertices.append(np.roll(sheet.vertices + [-1, -1, side], axis, 1))
    return hktex.Mesh(np.concatenate(vertices), np.concatenate(faces))


def sphere(count=6):
    box = cube(count)
    points = np.tan(box.vertices * np.pi / 4)
    return hktex.Mesh(points / np.linalg.norm(points, axis=1, keepdims=True), box.faces)


def blob(count=6):
    ball = sphere(count)
    x, y, z = ball.vertices.T
    return hktex.Mesh(
        ball.vertices * (1 + 0.2 * np.sin(3 * x + y) + 0.1 * z * y)[:, None] * [1.3, 1, 0.8],
        ball.faces,
    )


def moved(mesh):
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    return hktex.Mesh(
        mesh.vertices @ (turn * np.linalg.det(turn)) * 37.5 + [100, -20, 3], mesh.faces
    )


def waves(mesh, channels=3, frequency=6):
    directions = np.random.default_rng(0).normal(size=(3, channels)) * frequency / mesh.scale
    return lambda faces, weights: 0.5 + 0.4 * np.sin(mesh.positions(faces, weights) @ directions)


def points(mesh, count=5000, seed=7):
    return mesh.random_points(count, np.random.default_rng(seed))


def psnr(first, second):
    return -10 * np.log10(np.mean((np.asarray(first, float) - second) ** 2) + 1e-20)


QUICK = {"steps": 120, "batch": 8192, "rounding_steps": 5}


def quick_fit(mesh, colour=None, kernels=150, settings=None, **options):
    return hktex.fit(
        mesh, colour or waves(mesh), kernels, settings={**QUICK, **(settings or {})}, **options
    )


def random_kernels(model, count, channels=3):
    rng = np.random.default_rng(3)
    faces, weights = model.mesh.random_points(count, rng)
    shapes = model.round_shapes(
        rng.uniform(0.5, 1, count) / np.sqrt(count), rng.uniform(0.1, 3, count)
    )
    if model.name == "local":
        shapes[:, 1:] += rng.uniform(-0.6, 0.4, (count, 3))
    else:
        shapes[:, 1] = rng.uniform(2, 150, count)
    return Kernels(
        faces,
        model.mesh.to_frame(faces, weights),
        shapes,
        rng.uniform(-0.3, 0.3, (count, channels)),
    )


def table_of(model, kernels):
    bases = np.full((1, kernels.colours.shape[1]), 0.5)
    return compile_table(model, kernels, np.zeros(len(model.mesh.faces), np.int32), bases)


def local_model(mesh, vectors=0):
    return LocalModel(mesh, mesh.radial, vectors=vectors)


# Red, green on top; blue, white below.
QUADRANTS = (
    np.array([[[255, 0, 0], [0, 255, 0]], [[0, 0, 255], [255, 255, 255]]], np.uint8)
    .repeat(4, 0)
    .repeat(4, 1)
)
OBJ = """mtllib {library}
v 0 0 0
v 1 0 0
v 1 1 0
v 0 1 0
vt 0 0
vt 1 0
vt 1 1
vt 0 1
usemtl paint
f 1/1 2/2 3/3 4/4
"""


def repeating(count=3):
    """A bent sheet with mirrored UVs, a sheared copy whose corners are turned and whose UVs are a
    tile away, and a sheet of its own.
    """
    sheet = grid(count)
    half = sheet.vertices + [0, 0, 0.3] * sheet.vertices[:, :1] ** 2
    both, size = np.r_[half, half * [-1, 1, 1]], len(half)
    pair, uvs = np.r_[sheet.faces, size + sheet.faces[:, ::-1]], np.tile(half[:, :2], (2, 1)) / 2
    turned = np.take_along_axis(pair, (np.arange(len(pair))[:, None] + np.arange(3)) % 3, 1)
    shear = np.array([[0.8, 0.1, 0], [0, 0.9, 0], [0, 0, 1]])
    mesh = hktex.Mesh(
        np.r_[both, both @ shear + [0, 2, 0], half + [0, -2, 0]],
        np.r_[pair, 2 * size + turned, 4 * size + sheet.faces],
    )
    v, u = np.mgrid[0:64, 0:64] * (2 * np.pi / 64)
    image = 128 + 100 * np.sin(np.stack([3 * u + v, 2 * u - 4 * v, 5 * v + u + 1], 2))
    corner_uvs = (np.r_[uvs, uvs + [1, 0], uvs[:size] + 0.4] + 0.03)[mesh.faces]
    layer = Layer((1.0,) * 3, image.astype(np.uint8), corner_uvs.astype(np.float32), srgb=True)
    return SourceModel(mesh, np.zeros(len(mesh.faces), int), [{"colour": layer}])


def picture(size=128):
    """Seamless, and with about as much detail everywhere."""
    noise = np.random.default_rng(5).normal(size=(size, size, 3))
    smooth = ndimage.gaussian_filter(noise, (size / 50, size / 50, 0), mode="wrap")
    return np.round(255 / (1 + np.exp(-smooth / smooth.std()))).astype(np.uint8)


def painted(mesh, uvs, image=None, normal_map=None):
    uvs = np.asarray(uvs, np.float32)
    material = {"colour": Layer((1.0,) * 3, picture() if image is None else image, uvs, srgb=True)}
    if normal_map is not None:
        material["normal"] = Layer((1.0,) * 3, normal_map, uvs, space="tangent")
    return SourceModel(mesh, np.zeros(len(mesh.faces), int), [material])


def bumps(size=64):
    """A tangent-space normal map that leans by up to 35°."""
    v, u = (np.mgrid[0:size, 0:size] + 0.5) * (2 * np.pi / size)
    normals = np.dstack([0.5 * np.sin(2 * u + v), 0.5 * np.cos(u - 3 * v), np.ones_like(u)])
    return np.round((normals / np.linalg.norm(normals, axis=2, keepdims=True) + 1) * 127.5).astype(
        np.uint8
    )


def laid_out(kind, count=12, **images):
    """One picture laid once, mirrored about a strip, on islands that overlap, or tiled 8 x 8."""
    sheet = grid(count)
    flat = sheet.vertices[sheet.faces, :2]
    if kind == "once":
        return painted(sheet, flat, **images)
    if kind == "tiled":
        return painted(sheet, 8 * flat + 0.3, **images)
    if kind == "mirrored":
        # Its halves' triangles do not match, as its diagonals all rise.
        x = 1.8 * flat[..., 0]
        in_right = x.mean(1, keepdims=True) > 1.0
        uvs = np.stack([np.where(in_right, 1.85 - x, x) / 1.05, flat[..., 1]], 2)
        return painted(hktex.Mesh(sheet.vertices * [1.8, 1, 1], sheet.faces), uvs, **images)
    starts = np.array([[0, 0], [0.3, 0], [0, 0.3], [0.3, 0.3], [0.17, 0.11]])
    vertices = np.concatenate(
        [0.7 * sheet.vertices + [index, 0, 0] for index in range(len(starts))]
    )
    faces = np.concatenate(
        [sheet.faces + index * len(sheet.vertices) for index in range(len(starts))]
    )
    uvs = np.concatenate([0.7 * flat + start for start in starts])
    return painted(hktex.Mesh(vertices, faces), uvs, **images)


def whole_material():
    """All that version 3 holds: instances, a tiled sheet, normals, and emission above 1."""
    parts = repeating()
    uvs = parts.materials[0]["colour"].uvs.copy()
    uvs[-18:] = 5 * parts.mesh.vertices[parts.mesh.faces[-18:], :2]
    material = painted(parts.mesh, uvs, picture(32), bumps()).materials[0]
    material["emission"] = Layer((3.0, 2.0, 1.0), picture(32), uvs, srgb=True)
    tiled = material | {"colour": Layer((0.5,) * 3, picture(32), uvs, srgb=True)}
    return SourceModel(parts.mesh, np.arange(90) // 72, [material, tiled])


def write_obj(folder, name="quad", texture="paint.png", image=QUADRANTS):
    folder.mkdir(parents=True, exist_ok=True)
    Image.fromarray(image).save(folder / "paint.png")
    (folder / f"{name}.mtl").write_text(f"newmtl paint\nKd 0.5 0.5 0.5\nmap_Kd {texture}\n")
    (folder / f"{name}.obj").write_text(OBJ.format(library=f"{name}.mtl"))
    return folder / f"{name}.obj"


def data_uri(data):
    return "data:application/octet-stream;base64," + base64.b64encode(data).decode()


def gltf_document(image=QUADRANTS, **attributes):
    """A unit square with one textured material. Each keyword adds a vertex attribute."""
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], float)
    arrays = {
        "POSITION": np.column_stack([corners, np.zeros(4)]),
        "TEXCOORD_0": corners * [1, -1] + [0, 1],
        **attributes,
    }
    blobs = [np.asarray(array, "<f4").tobytes() for array in arrays.values()] + [
        bytes([0, 1, 2, 0, 2, 3])
    ]
    accessors = [
        {"componentType": 5126, "count": 4, "type": f"VEC{np.shape(array)[1]}"}
        for array in arrays.values()
    ]
    accessors.append({"componentType": 5121, "count": 6, "type": "SCALAR"})
    png = io.BytesIO()
    Image.fromarray(image).save(png, "PNG")
    primitive = {
        "attributes": {name: index for index, name in enumerate(arrays)},
        "indices": len(arrays),
        "material": 0,
    }
    return {
        "asset": {"version": "2.0"},
        "scenes": [{"nodes": [0]}],
        "nodes": [{"mesh": 0}],
        "meshes": [{"primitives": [primitive]}],
        "materials": [{"pbrMetallicRoughness": {"baseColorTexture": {"index": 0}}}],
        "textures": [{"source": 0, "sampler": 0}],
        "samplers": [{}],
        "images": [{"uri": data_uri(png.getvalue())}],
        "buffers": [{"uri": data_uri(blob), "byteLength": len(blob)} for blob in blobs],
        "bufferViews": [
            {"buffer": index, "byteLength": len(blob)} for index, blob in enumerate(blobs)
        ],
        "accessors": [
            {**accessor, "bufferView": index} for index, accessor in enumerate(accessors)
        ],
    }


def add_accessor(document, values, kind=None):
    blob = np.asarray(values, "<f4").tobytes()
    document["buffers"].append({"uri": data_uri(blob), "byteLength": len(blob)})
    document["bufferViews"].append(
        {"buffer": len(document["buffers"]) - 1, "byteLength": len(blob)}
    )
    accessor = {"componentType": 5126, "count": len(values), "type": kind or f"VEC{len(values[0])}"}
    document["accessors"].append(accessor | {"bufferView": len(document["bufferViews"]) - 1})
    return len(document["accessors"]) - 1


def colmap_binary(folder):
    """One 16 x 12 camera at (0.5, 0.5, 3), which looks down."""
    (folder / "sparse" / "0").mkdir(parents=True)
    (folder / "images").mkdir()
    Image.new("RGB", (16, 12), "red").save(folder / "images" / "a b.png")
    pose = struct.pack("<QI7dI", 1, 1, 0, 1, 0, 0, -0.5, 0.5, 3, 4)
    points = struct.pack("<Qddq", 1, 1.5, 2.5, -1)
    (folder / "sparse/0/images.bin").write_bytes(pose + b"a b.png\0" + points)
    lens = struct.pack("<QIiQQ4d", 1, 4, 2, 16, 12, 20, 8, 6, 0.01)
    (folder / "sparse/0/cameras.bin").write_bytes(lens)
    return folder


def write_ply(path, vertex, face, encoding="ascii", comments=()):
    """Each element maps "type name" to its rows; a row that is a list makes a list property."""
    codes = {"float": "f", "double": "d", "uchar": "B", "ushort": "H", "int": "i"}
    header, rows = ["ply", f"format {encoding} 1.0", *(f"comment {line}" for line in comments)], []
    for name, element in (("vertex", vertex), ("face", face)):
        columns = list(element.values())
        header.append(f"element {name} {len(columns[0])}")
        header += [
            f"property {'list uchar ' * isinstance(element[key][0], list)}{key}" for key in element
        ]
        for values in zip(*columns, strict=True):
            rows.append([])
            for key, value in zip(element, values, strict=True):
                rows[-1] += [("B", len(value))] if isinstance(value, list) else []
                rows[-1] += [(codes[key.split()[0]], one) for one in np.ravel(value).tolist()]
    body = "".join(" ".join(str(value) for _, value in row) + "\n" for row in rows).encode()
    if encoding != "ascii":
        order = ">" if "big" in encoding else "<"
        body = b"".join(struct.pack(order + code, value) for row in rows for code, value in row)
    path.write_bytes("\n".join([*header, "end_header", ""]).encode() + body)
    return path


def write_json(path, document):
    path.write_text(json.dumps(document))
    return path


def on_square(x, y):
    """The face and barycentrics of a point of the two-triangle unit square."""
    return (
        (np.array([0]), np.array([[1 - x, x - y, y]]))
        if x >= y
        else (np.array([1]), np.array([[1 - y, x, y - x]]))
    )
