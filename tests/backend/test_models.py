"""Model files as exporters write them."""

import struct
import zlib

import numpy as np
import pytest
import shapes
import trimesh
from PIL import Image
from scipy.ndimage import map_coordinates
from shapes import gltf_document, write_json, write_obj

import hktex
from hktex.sources.lookup import look_up
from hktex.sources.readers.images import read_image
from hktex.utils.colour import to_srgb

RED = [1, 0, 0]
GREEN = [0, 1, 0]
BLUE = [0, 0, 1]
WHITE = [1, 1, 1]
UPRIGHT = np.array([RED, GREEN, BLUE, WHITE])


def corners_of(path, channel="colour"):
    """The values in the top left, top right, bottom left and bottom right quarters of the square."""
    sampler = hktex.read_model(path).sampler((channel,))
    return np.concatenate(
        [sampler(*shapes.on_square(x, y)) for y in (0.75, 0.25) for x in (0.25, 0.75)]
    )


@pytest.mark.parametrize("kind", [np.uint8, np.uint16, np.float32])
@pytest.mark.parametrize(
    ("wrap", "mode"), [("repeat", "grid-wrap"), ("clamp", "nearest"), ("mirror", "reflect")]
)
def test_the_image_lookup_is_scipys(kind, wrap, mode):
    rng, mesh = np.random.default_rng(0), shapes.grid(1)
    scale = 1 if kind is np.float32 else np.iinfo(kind).max
    image = (rng.random((7, 11, 3)) * scale).astype(kind)
    uvs = (mesh.vertices[mesh.faces, :2] * 4 - 1.5).astype(np.float32)
    faces, weights = shapes.points(mesh, 2000)
    u, v = np.einsum("nc,ncd->dn", weights, uvs[faces])
    for nearest in (False, True):
        wanted = [
            map_coordinates(
                image[..., own] / scale, [v * 7 - 0.5, u * 11 - 0.5], order=1 - nearest, mode=mode
            )
            for own in range(3)
        ]
        assert (
            pytest.approx(np.array(wanted), abs=1e-4)
            == look_up(image, uvs, (wrap, wrap), nearest, faces, weights.astype(np.float32)).T
        )


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [
        ("utf-8", "\n"),
        ("utf-8-sig", "\r\n"),
        ("utf-16", "\r\n"),
        ("cp1252", "\r"),
        ("cp1251", "\n"),
    ],
)
def test_obj_with_odd_paths_and_encodings(tmp_path, encoding, newline):
    name = "дерево" if encoding == "cp1251" else "bois clé"
    (tmp_path / "My Maps").mkdir()
    Image.fromarray(shapes.QUADRANTS).save(tmp_path / "My Maps" / f"{name}.PNG")
    files = {
        "m.obj": shapes.OBJ.format(library="the library.MTL").replace("paint", name),
        "The Library.mtl": f"newmtl {name}\n\tmap_Kd -bm 1.0 C:\\me\\my maps\\{name}.png \n",
    }
    for file, content in files.items():
        (tmp_path / file).write_bytes(content.replace("\n", newline).encode(encoding))
    assert corners_of(tmp_path / "m.obj") == pytest.approx(UPRIGHT)


def test_obj_options_negative_indices_and_several_materials(tmp_path):
    path = write_obj(tmp_path, texture="-s -1 1 1 -o 1 0 0 paint.png")
    assert corners_of(path) == pytest.approx(UPRIGHT[[1, 0, 3, 2]])
    path.write_text(
        path.read_text().replace(
            "f 1/1 2/2 3/3 4/4", "f -4/-4 -3/-3 \\\n-2/-2\nusemtl flat\nf 1 3 4"
        )
    )
    (tmp_path / "quad.mtl").write_text(
        "newmtl paint\nmap_Kd paint.png\nnewmtl flat\nKd 0.214 0 1\n"
    )
    assert corners_of(path)[[0, 3]] == pytest.approx(np.array([[0.5, 0, 1], WHITE]), abs=1e-3)


def png_of_16_bit_colour(pixels):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels)
    header = struct.pack(">IIBBBBB", pixels.shape[1], pixels.shape[0], 16, 2, 0, 0, 0)
    return (
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", header)
        + chunk(b"IDAT", zlib.compress(rows))
        + chunk(b"IEND", b"")
    )


def test_palette_grey_cmyk_and_16_bit_images(tmp_path):
    path, colour = write_obj(tmp_path), Image.fromarray(shapes.QUADRANTS)
    for image, kind, wanted in (
        (colour.convert("P"), "PNG", UPRIGHT),
        (colour.convert("CMYK"), "TIFF", UPRIGHT),
        (Image.new("L", (4, 4), 51), "PNG", np.full((4, 3), 0.2)),
        (Image.fromarray(np.full((4, 4), 1000, np.uint16)), "PNG", np.full((4, 3), 1000 / 65535)),
    ):
        image.save(tmp_path / "paint.png", kind)
        assert corners_of(path) == pytest.approx(wanted, abs=1e-6)
    (tmp_path / "paint.png").write_bytes(
        png_of_16_bit_colour(np.full((4, 4, 3), [300, 40_000, 65_535]))
    )
    assert corners_of(path)[0] == pytest.approx(np.array([300, 40_000, 65_535]) / 65535, abs=1e-6)


def test_an_image_that_claims_a_huge_size_is_refused(tmp_path):
    data = bytearray(png_of_16_bit_colour(np.zeros((1, 1, 3))))
    data[16:24] = struct.pack(">II", 90_000, 90_000)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    (tmp_path / "huge.png").write_bytes(data)
    with pytest.raises(hktex.HKTexError, match="90000 x 90000"):
        read_image(tmp_path / "huge.png")


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("quad.mtl", "paint.png", "gone.png", 'texture "gone.png" is missing'),
        ("quad.mtl", "paint.png", "quad.obj", "not an image"),
        ("quad.mtl", "newmtl paint", "newmtl other", 'material "paint"'),
        ("quad.obj", "quad.mtl", "gone.mtl", 'material file "gone.mtl" is missing'),
        ("quad.obj", "v 1 1 0", "v 1,5 1 0", "line 4"),
        ("quad.obj", "v 1 1 0", "v nan 1 0", "NaN"),
        ("quad.obj", "vt 1 1", "vt nan 1", "NaN"),
        ("quad.obj", "4/4", "9/4", "vertex 9"),
        ("quad.obj", "1/1 2/2 3/3 4/4", "1 2 3 4", "no UVs"),
    ],
)
def test_a_broken_obj_is_named(tmp_path, file, old, new, message):
    path = write_obj(tmp_path)
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    with pytest.raises(hktex.HKTexError, match=message):
        hktex.read_model(path)


def test_gltf_factors_and_vertex_colours_multiply_in_linear_light(tmp_path):
    document = gltf_document(COLOR_0=np.tile([1, 0.5, 1], (4, 1)))
    document["materials"][0]["pbrMetallicRoughness"]["baseColorFactor"] = [0.5, 0.5, 1, 1]
    assert corners_of(write_json(tmp_path / "a.gltf", document)) == pytest.approx(
        to_srgb(UPRIGHT * [0.5, 0.25, 1]), abs=1e-4
    )


def test_gltf_second_uv_set_transform_and_wrap(tmp_path):
    document = gltf_document(TEXCOORD_1=[[1, 1], [0, 1], [0, 0], [1, 0]])
    texture = document["materials"][0]["pbrMetallicRoughness"]["baseColorTexture"]
    texture["texCoord"] = 1
    assert corners_of(write_json(tmp_path / "a.gltf", document)) == pytest.approx(
        UPRIGHT[[1, 0, 3, 2]]
    )
    texture["extensions"] = {
        "KHR_texture_transform": {"texCoord": 0, "rotation": np.pi / 2, "offset": [0, 1]}
    }
    assert corners_of(write_json(tmp_path / "a.gltf", document)) == pytest.approx(
        UPRIGHT[[2, 0, 3, 1]]
    )
    texture["extensions"] = {"KHR_texture_transform": {"texCoord": 0, "offset": [1, 1]}}
    document["samplers"] = [{"wrapS": 33648, "wrapT": 33071}]
    assert corners_of(write_json(tmp_path / "a.gltf", document)) == pytest.approx(
        UPRIGHT[[3, 2, 3, 2]]
    )


def test_gltf_node_transforms_and_instances(tmp_path):
    document = gltf_document()
    quarter_turn = [0, 0, 0.5**0.5, 0.5**0.5]
    document["nodes"] = [
        {"children": [1, 2], "translation": [5, 0, 0]},
        {"mesh": 0, "rotation": quarter_turn, "scale": [2, 1, 1]},
        {"mesh": 0},
    ]
    mesh = hktex.read_model(write_json(tmp_path / "a.gltf", document)).mesh
    assert mesh.vertices[[1, 5]] == pytest.approx(np.array([[5, 2, 0], [6, 0, 0]]))


def test_gltf_channels_that_vary_are_found(tmp_path):
    document = gltf_document(np.dstack([shapes.QUADRANTS, shapes.QUADRANTS[..., 0] // 2 + 60]))
    document["materials"][0]["alphaMode"] = "MASK"
    document["materials"][0]["pbrMetallicRoughness"] |= {
        "metallicRoughnessTexture": {"index": 0},
        "metallicFactor": 0,
    }
    path = write_json(tmp_path / "a.gltf", document)
    assert hktex.read_model(path).survey() == (
        ("colour", "alpha", "roughness"),
        {"metallic": [0], "emission": [0, 0, 0]},
    )
    assert corners_of(path, "alpha").ravel().tolist() == [1, 0, 0, 1]
    assert corners_of(path, "roughness").ravel() == pytest.approx([0, 1, 0, 1])


NOT_DRACO = {"KHR_draco_mesh_compression": {"bufferView": 0, "attributes": {"POSITION": 0}}}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda root: root["meshes"][0]["primitives"][0].update(extensions=NOT_DRACO), "Draco"),
        (lambda root: root.update(images=[{"uri": "my%20wood.png"}]), '"my wood.png" is missing'),
        (lambda root: root.update(images=[{"uri": shapes.data_uri(b"\xabKTX 20\xbb")}]), "KTX2"),
        (lambda root: root["accessors"][0].update(count=10**11), "limit"),
        (lambda root: root["accessors"][0].update(count=400), "not a valid gltf"),
        (lambda root: root["nodes"][0].update(children=[0]), "two parents"),
    ],
)
def test_a_broken_gltf_is_named(tmp_path, change, message):
    document = gltf_document()
    change(document)
    with pytest.raises(hktex.HKTexError, match=message):
        hktex.read_model(write_json(tmp_path / "a.gltf", document))


@pytest.mark.parametrize("encoding", ["binary", "ascii"])
def test_ply_with_vertex_colours(tmp_path, encoding):
    square = trimesh.Trimesh(
        shapes.grid(1).vertices,
        shapes.grid(1).faces,
        vertex_colors=[[51, 102, 255, 255]] * 4,
        process=False,
    )
    data = square.export(file_type="ply", encoding=encoding)
    (tmp_path / "a.ply").write_bytes(data)
    assert corners_of(tmp_path / "a.ply")[0] == pytest.approx([0.2, 0.4, 1], abs=1e-5)
    (tmp_path / "a.ply").write_bytes(data[:-10])
    with pytest.raises(hktex.HKTexError, match="a.ply"):
        hktex.read_model(tmp_path / "a.ply")


def test_ply_with_a_texture(tmp_path):
    lines = ["ply", "format ascii 1.0", "comment TextureFile paint.png", "element vertex 4"]
    lines += [f"property float {name}" for name in "xyzst"] + [
        "element face 2",
        "property list uchar int vertex_indices",
        "end_header",
    ]
    (tmp_path / "a.ply").write_text(
        "\n".join(
            [*lines, "0 0 0 0 0", "1 0 0 1 0", "1 1 0 1 1", "0 1 0 0 1", "3 0 1 2", "3 0 2 3", ""]
        )
    )
    with pytest.raises(hktex.HKTexError, match='"paint.png" is missing'):
        hktex.read_model(tmp_path / "a.ply")
    write_obj(tmp_path)
    assert corners_of(tmp_path / "a.ply") == pytest.approx(UPRIGHT)


@pytest.mark.parametrize("file", ["spot/spot.obj", "cesium_man/CesiumMan.glb"])
@pytest.mark.slow
def test_real_models_read_as_in_trimesh(models, file):
    ours, theirs = hktex.read_model(models / file), trimesh.load_mesh(models / file, process=False)
    assert ours.mesh.vertices[ours.mesh.faces] == pytest.approx(theirs.triangles, abs=1e-5)
    assert ours.materials[0]["colour"].uvs == pytest.approx(
        theirs.visual.uv[theirs.faces], abs=1e-5
    )
