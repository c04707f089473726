"""Heavy meshes as generators and scanners leave them."""

import numpy as np
import pytest
import scenes
import shapes
import trimesh
from test_conversion import converted, first_primitive

import hktex
from hktex.assets.simplifying.collapsing import Shape, collapsed, distance_from
from hktex.gltf.kernel_meshes import joint_mesh
from hktex.gltf.primitives import read_primitive

pytestmark = pytest.mark.slow


def still(vertices, faces):
    return Shape(np.array(vertices, float), np.array(faces), np.zeros((len(vertices), 0, 3)))


def test_a_box_of_many_faces_becomes_twelve_without_any_error():
    box = trimesh.creation.box([100, 60, 30]).subdivide().subdivide().subdivide()
    shape = still(box.vertices, box.faces)
    (left,) = collapsed([shape], 12, keeps_borders=False)
    assert len(left.rows) == 12
    assert distance_from(shape)(left.corners_of(shape)) < 1e-4


def test_thin_faces_on_one_part_do_not_crush_another():
    ball = trimesh.creation.icosphere(4, 100)
    rod = trimesh.creation.cylinder(2, 800, sections=3000)
    shapes_ = [still(one.vertices, one.faces) for one in (ball, rod)]
    left = collapsed(shapes_, 2000, keeps_borders=True)
    assert sum(len(one.rows) for one in left) <= 2000
    assert distance_from(shapes_[0])(left[0].corners_of(shapes_[0])) < 0.2


def test_tiles_that_meet_keep_their_common_edge(tmp_path):
    builder = scenes.Builder()
    flat, paint = shapes.grid(40), builder.paint()
    for left in (0, 1):
        x, y, _ = (flat.vertices + [left, 0, 0]).T
        points = np.column_stack([x, y, 0.1 * np.sin(3 * x) * np.sin(9 * y)])
        builder.place(builder.surface(paint, points, flat.faces))
    _, out = converted(builder.save(tmp_path / "in.glb"), simplify=900, images="never")
    tiles = [read_primitive(out, mesh["primitives"][0]) for mesh in out.json["meshes"]]
    assert sum(len(tile.faces) for tile in tiles) <= 900
    edges = [
        np.unique(tile.positions[abs(tile.positions[:, 0] - 1) < 1e-3], axis=0) for tile in tiles
    ]
    assert len(edges[0]) == len(edges[1]) == 41


def test_a_small_blend_shape_keeps_its_height(tmp_path):
    builder = scenes.Builder()
    flat = shapes.grid(60).vertices
    hill = builder.hill(builder.paint(), 60)
    bump = [0, 0, 0.05] * np.exp(-((flat[:, :2] - 0.5) ** 2).sum(1, keepdims=True) / 0.03**2)
    hill["targets"] = [{"POSITION": builder.accessor(np.float32(bump), False, True)}]
    builder.place(hill)
    _, out = converted(builder.save(tmp_path / "in.glb"), simplify=600, images="never")
    assert len(first_primitive(out).faces) <= 600
    assert first_primitive(out).targets[0]["POSITION"].max() > 0.045


@pytest.mark.parametrize("plain", [False, True])
def test_a_generated_mesh_loses_its_inner_shell_and_keeps_its_look(tmp_path, plain):
    ball = trimesh.creation.icosphere(5)
    outer = np.delete(ball.faces, range(0, len(ball.faces), 5000), 0)
    outer[::3] = outer[::3, ::-1]
    vertices = np.r_[ball.vertices, 0.5 * ball.vertices]
    builder = scenes.Builder()
    material = builder.add(
        "materials", {"doubleSided": True, "pbrMetallicRoughness": {"metallicFactor": 0}}
    )
    faces = np.r_[outer, ball.faces + len(ball.vertices)]
    builder.place(
        builder.surface(material, vertices, faces, COLOR_0=0.5 + 0.4 * np.sin(4 * vertices))
    )
    result, out = converted(builder.save(tmp_path / "in.glb"), simplify=True, plain=plain)
    mesh = joint_mesh([first_primitive(out)])
    assert len(mesh.faces) < 4000
    assert np.linalg.norm(mesh.vertices, axis=1).min() > 0.9
    assert result.look_psnr > result.look - 3
    assert bool(result.textures) != plain


def test_simplifying_is_never_worse_than_leaving_it_out(tmp_path):
    builder = scenes.Builder()
    builder.place(builder.hill(builder.paint(scenes.blotches(128, grain=30)), 24))
    source = builder.save(tmp_path / "in.glb")
    light, whole = (converted(source, simplify=one)[0] for one in (True, None))
    assert len(light.data) <= len(whole.data)
    assert light.look_psnr > min(whole.look_psnr, whole.look) - 1


@pytest.mark.parametrize("suffix", ["stl", "off", "3mf", "dae"])
def test_trimesh_reads_other_formats_and_gives_its_objects(tmp_path, suffix):
    box = trimesh.creation.box([1, 2, 3])
    box.export(tmp_path / f"box.{suffix}")
    for given in (tmp_path / f"box.{suffix}", box, trimesh.Scene(box)):
        mesh = hktex.read_model(given).mesh
        assert len(mesh.faces) == 12
        assert np.ptp(mesh.vertices, axis=0) == pytest.approx([1, 2, 3])
    (tmp_path / f"bad.{suffix}").write_bytes(b"nothing")
    with pytest.raises(hktex.HKTexError, match=f"bad.{suffix}"):
        hktex.read_model(tmp_path / f"bad.{suffix}")
