"""PLY, OBJ and MTL files as scanners and Blender write them."""

import struct

import numpy as np
import pytest
import shapes
import trimesh
from PIL import Image
from shapes import write_obj, write_ply

import hktex
from hktex.sources.readers import obj
from hktex.sources.readers.images import read_image

SQUARE = {"float x": [0, 1, 1, 0], "float y": [0, 0, 1, 1], "float z": [0] * 4}
HALVES = {"int vertex_indices": [[0, 1, 2], [0, 2, 3]]}
RED_TO_BLUE = {
    "uchar red": [255, 255, 0, 0],
    "uchar green": [0] * 4,
    "uchar blue": [0, 0, 255, 255],
}
ENCODINGS = ["ascii", "binary_little_endian", "binary_big_endian"]


def value(path, channel="colour", x=0.25, y=0.75):
    return hktex.read_model(path).sampler((channel,))(*shapes.on_square(x, y))[0]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_mixed_polygons_keep_their_colours_and_the_released_order(tmp_path, encoding):
    turns = np.arange(9) * 2 * np.pi / 9
    ring = {"float x": np.cos(turns), "float y": np.sin(turns), "float z": [0.0] * 9}
    face = {"int vertex_indices": [[0, 1, 2, 3], [0, 3, 4], [0, 4, 5, 6, 7], [0, 7, 8]]}
    face |= {f"uchar {name}": [0, 85, 170, 255] for name in ("red", "green", "blue")}
    source = hktex.read_model(write_ply(tmp_path / "a.ply", ring, face, encoding))
    released = trimesh.geometry.triangulate_quads(face["int vertex_indices"])
    assert source.mesh.faces.tolist() == released.tolist()
    greys = source.sampler()(np.arange(7), np.full((7, 3), 1 / 3))[:, 0]
    assert greys == pytest.approx(np.array([1, 3, 0, 0, 2, 2, 2]) / 3, abs=1e-5)


@pytest.mark.parametrize(
    ("kind", "prefix", "scale"),
    [
        ("int", "", 1),
        ("float", "", 1),
        ("float", "", 1 / 255),
        ("ushort", "", 257),
        ("uchar", "diffuse_", 1),
    ],
)
def test_colours_of_every_type(tmp_path, kind, prefix, scale):
    wanted = {"red": 200, "green": 100, "blue": 50}
    colours = {f"{kind} {prefix}{name}": [level * scale] * 4 for name, level in wanted.items()}
    assert 255 * value(write_ply(tmp_path / "a.ply", SQUARE | colours, HALVES)) == pytest.approx(
        [200, 100, 50], abs=0.01
    )


def test_uvs_without_a_texture_leave_the_vertex_colours(tmp_path):
    face = HALVES | {"float texcoord": [[0, 0, 0.4, 0, 0.4, 0.4], [0.5, 0.5, 1, 1, 0.5, 1]]}
    path = write_ply(tmp_path / "a.ply", SQUARE | RED_TO_BLUE, face)
    assert value(path, y=1) == pytest.approx([0, 0, 1], abs=1e-5)
    assert hktex.read_model(path, materials=False).uvs[1, 0].tolist() == [0.5, 0.5]


def test_each_face_takes_its_numbered_texture(tmp_path):
    for name in ("red", "blue"):
        Image.new("RGB", (2, 2), name).save(tmp_path / f"{name}.png")
    face = HALVES | {"float texcoord": [[0, 0, 1, 0, 1, 1]] * 2, "int texnumber": [1, 0]}
    path = write_ply(
        tmp_path / "a.ply", SQUARE, face, comments=["TextureFile red.png", "TextureFile blue.png"]
    )
    assert [value(path).tolist(), value(path, x=0.9).tolist()] == [[1, 0, 0], [0, 0, 1]]


def test_faces_without_vertices_are_named(tmp_path):
    with pytest.raises(hktex.HKTexError, match="faces have no vertex_indices"):
        hktex.read_model(write_ply(tmp_path / "a.ply", SQUARE, {"int vertex_ids": [[0, 1, 2]]}))


def test_georeferenced_meshes_keep_their_shape(tmp_path):
    x, y = 5e5 + 0.1 * np.array([0, 1, 1, 0]), 4.5e6 + 0.1 * np.array([0, 0, 1, 1])
    vertex = {"double x": x, "double y": y, "double z": [9.0] * 4} | RED_TO_BLUE
    (tmp_path / "a.obj").write_text(
        "".join(f"v {a} {b} 9 1 0 0\n" for a, b in zip(x, y, strict=True)) + "f 1 2 3 4"
    )
    for path in (
        tmp_path / "a.obj",
        *(write_ply(tmp_path / f"{how}.ply", vertex, HALVES, how) for how in ENCODINGS),
    ):
        mesh = hktex.read_model(path).mesh
        assert [mesh.scale, *mesh.areas] == pytest.approx([0.1, 0.5, 0.5])


@pytest.mark.parametrize("line", ["mtllib gone.mtl", "usemtl Material"])
def test_vertex_colours_need_no_material(tmp_path, line):
    (tmp_path / "a.obj").write_text(
        f"{line}\n"
        + "".join(f"v {xy} 0 0 1 0\n" for xy in ("0 0", "1 0", "1 1", "0 1"))
        + "f 1 2 3 4"
    )
    assert value(tmp_path / "a.obj") == pytest.approx([0, 1, 0])
    assert line.split()[1] in hktex.read_model(tmp_path / "a.obj").notes[0]


@pytest.mark.parametrize(
    ("lines", "channel", "wanted"),
    [
        ("map_d paint.png", "alpha", 1),
        ("map_d opaque.png", "alpha", 1),
        ("map_d faint.png", "alpha", 0.4),
        ("map_d grey.png", "alpha", 0.2),
        ("Ns 900", "roughness", 0.0513),
        ("Ns 900\nPr 0.7", "roughness", 0.7),
        ("Ns 900\nmap_Ns grey.png", "roughness", 0.2),
        ("map_refl grey.png", "metallic", 0.2),
    ],
)
def test_mtl_keywords(tmp_path, lines, channel, wanted):
    Image.new("L", (2, 2), 51).save(tmp_path / "grey.png")
    Image.new("RGBA", (2, 2), (9, 99, 0, 255)).save(tmp_path / "opaque.png")
    Image.new("RGBA", (2, 2), (9, 99, 0, 102)).save(tmp_path / "faint.png")
    path = write_obj(tmp_path, texture="paint.png\n" + lines)
    assert value(path, channel, y=0.25) == pytest.approx([wanted], abs=1e-4)


def test_an_obj_past_the_limit_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(obj, "MAX_TRIANGLES", 10)
    (tmp_path / "a.obj").write_text(
        "v oops\n# f 1 2 3\nfo 1 2 3\n" + " f 1/1 2/2 3/3 4/4 # a b\n" * 6
    )
    with pytest.raises(hktex.HKTexError, match="12 triangles is more than the limit"):
        hktex.read_model(tmp_path / "a.obj")


@pytest.mark.parametrize(
    "header",
    [
        b"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n\n-Y 30000 +X 20000\n",
        b"v/1\x01\2\0\0\0dataWindow\0box2i\0" + struct.pack("<I4i", 16, 5, 5, 20004, 30004) + b"\0",
    ],
)
def test_a_float_image_is_measured_before_it_is_decoded(tmp_path, header):
    (tmp_path / "a").write_bytes(header)
    with pytest.raises(hktex.HKTexError, match="20000 x 30000"):
        read_image(tmp_path / "a")


@pytest.mark.parametrize("suffix", ["exr", "hdr"])
def test_float_images_are_read(tmp_path, suffix):
    import mitsuba as mi

    mi.Bitmap(np.full((3, 5, 3), 4, np.float32)).write(str(tmp_path / f"a.{suffix}"))
    assert read_image(tmp_path / f"a.{suffix}")[2, 4].tolist() == [4, 4, 4, 1]
