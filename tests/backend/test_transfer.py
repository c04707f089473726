"""From a dense mesh onto a light one: `transfer`, `fit --onto` and `convert --simplify`."""

import re

import numpy as np
import pytest
import scenes
import shapes

import hktex
from hktex.cli.main import main
from hktex.gltf.document import Document
from hktex.gltf.primitives import read_primitive
from hktex.progress import Reporter
from hktex.sources.layers import Layer
from hktex.sources.model import SourceModel
from hktex.sources.transferred import Donor, transferred
from hktex.surface.casting import BACK, FRONT, Caster
from hktex.surface.mesh import Mesh
from hktex.surface.projection import Projection, Surface

DRAFT = {"preset": "draft", "pixels": 128}


def joined(*meshes):
    starts = np.cumsum([0, *(len(mesh.vertices) for mesh in meshes)])
    faces = [mesh.faces + start for mesh, start in zip(meshes, starts, strict=False)]
    return Mesh(np.concatenate([mesh.vertices for mesh in meshes]), np.concatenate(faces))


def card(count, height, faces_up):
    flat = shapes.grid(count)
    return Mesh(flat.vertices + [0, 0, height], flat.faces if faces_up else flat.faces[:, ::-1])


def found_heights(dense, light):
    """The height of the dense face that each light face's centre stands for."""
    own = Surface.of(light)
    normals = own.area_vectors() / np.linalg.norm(own.area_vectors(), axis=1, keepdims=True)
    faces = Projection(Surface.of(dense), light).hits(own.corners.mean(1), normals).faces
    assert (faces >= 0).all()
    return dense.vertices[dense.faces[faces, 0], 2]


def test_a_thin_wall_takes_its_own_side_though_the_other_is_nearer():
    dense = joined(card(8, 0.002, True), card(8, 0, False))
    light = joined(card(1, -0.001, True), card(1, -0.003, False))
    assert found_heights(dense, light) == pytest.approx([0.002, 0.002, 0, 0])


def test_parts_that_nearly_touch_take_their_own_faces():
    heights, ways = [0, 0.004, 0.008, 0.012], [False, True, False, True]
    dense = joined(*(card(8, *one) for one in zip(heights, ways, strict=True)))
    light = joined(
        *(card(1, height + 0.001, way) for height, way in zip(heights, ways, strict=True))
    )
    assert found_heights(dense, light) == pytest.approx(np.repeat(heights, 2))


def colour_at(places):
    return 0.5 + 0.3 * np.sin(4 * places)


def scan(path, mesh):
    """A PLY file with vertex colours."""
    colours = np.round(255 * colour_at(mesh.vertices)).astype(int)
    lines = ["ply", "format ascii 1.0", f"element vertex {len(colours)}"]
    lines += [f"property float {axis}" for axis in "xyz"]
    lines += [f"property uchar {name}" for name in ("red", "green", "blue")]
    lines += [
        f"element face {len(mesh.faces)}",
        "property list uchar int vertex_indices",
        "end_header",
    ]
    lines += [" ".join(map(str, [*a, *b])) for a, b in zip(mesh.vertices, colours, strict=True)]
    lines += [f"3 {a} {b} {c}" for a, b, c in mesh.faces]
    path.write_text("\n".join(lines) + "\n")
    return path


def rippled():
    flat = shapes.grid(60)
    return Mesh(flat.vertices + [0, 0, 0.01] * np.sin(20 * flat.vertices[:, :1]), flat.faces)


def places_on(mesh):
    faces, weights = shapes.points(mesh, 2000)
    return faces, weights, np.einsum("nc,ncd->nd", weights, mesh.vertices[mesh.faces[faces]])


def test_a_scans_colours_and_shape_reach_a_square_from_the_command_line(tmp_path):
    light = shapes.grid(1)
    dense, onto = scan(tmp_path / "scan.ply", rippled()), scan(tmp_path / "light.ply", light)
    words = "fit", dense, "--onto", onto, "--preset=draft", "--kernels=300", "--with-mesh"
    assert main([*map(str, words), "-o", str(tmp_path / "out.hktex")]) == 0
    texture = hktex.load(tmp_path / "out.hktex")
    faces, weights, places = places_on(texture.mesh)
    assert len(texture.mesh.faces) == 2
    assert shapes.psnr(texture.sample(faces, weights)[:, :2], colour_at(places)[:, :2]) > 38
    slopes = texture.sample_normals(faces, weights)[:, 0]
    assert np.corrcoef(slopes, -np.cos(20 * places[:, 0]))[0, 1] > 0.95


def test_a_hole_takes_its_neighbours_look_and_its_share_is_reported(tmp_path):
    whole = rippled()
    centres = whole.vertices[whole.faces].mean(1)
    holed = Mesh(whole.vertices, whole.faces[np.abs(centres[:, :2] - 0.5).max(1) > 0.15])
    source = hktex.read_model(scan(tmp_path / "scan.ply", holed))
    texture = hktex.transfer(source, shapes.grid(2), kernels=200, colour_only=True, preset="draft")
    faces, weights, places = places_on(texture.mesh)
    assert np.abs(texture.sample(faces, weights) - colour_at(places))[:, :2].max() < 0.25
    shares = re.findall(r"([\d.]+)% of the surface has no source", " ".join(texture.report.notes))
    assert float(shares[0]) == pytest.approx(9, abs=1)


def test_meshes_that_do_not_line_up_are_refused_with_the_distance(tmp_path):
    source = hktex.read_model(scan(tmp_path / "scan.ply", shapes.grid(4)))
    with pytest.raises(hktex.HKTexError, match=r"do not line up.* 3 units apart"):
        hktex.transfer(source, card(1, 3, True))


def simplified(tmp_path, make_target):
    builder = scenes.Builder()
    flat = shapes.grid(30).vertices
    weights = np.column_stack([flat[:, 1], 1 - flat[:, 1], 0 * flat[:, :2]])
    hill = builder.hill(builder.paint(), 30, WEIGHTS_0=weights)
    hill["attributes"]["JOINTS_0"] = builder.accessor(
        np.tile(np.uint8([0, 1, 0, 0]), (len(flat), 1))
    )
    hill["targets"] = [{"POSITION": builder.accessor(np.float32(make_target(flat)), False, True)}]
    builder.place(hill, skin=0)
    builder.add("skins", {"joints": [builder.add("nodes", {}), builder.add("nodes", {})]})
    result = hktex.convert(builder.save(tmp_path / "in.glb"), simplify=200, **DRAFT)
    (tmp_path / "out.glb").write_bytes(result.data)
    document = Document(tmp_path / "out.glb")
    return read_primitive(document, document.json["meshes"][0]["primitives"][0]), result.notes


@pytest.mark.slow
def test_a_skin_and_a_morph_target_outlast_simplifying(tmp_path):
    primitive, notes = simplified(tmp_path, lambda places: [0, 0, 0.3] * places[:, :1])
    x, y, _ = primitive.positions.T
    assert 100 < len(primitive.faces) <= 200
    assert any("from 1,800 triangles" in note for note in notes)
    assert np.abs(primitive.targets[0]["POSITION"][:, 2] - 0.3 * x).max() < 0.01
    weights = primitive.attributes["WEIGHTS_0"] / primitive.attributes["WEIGHTS_0"].sum(1)[:, None]
    assert np.abs((weights * (primitive.attributes["JOINTS_0"] == 0)).sum(1) - y).max() < 0.03


@pytest.mark.slow
def test_a_mesh_whose_morph_needs_every_vertex_stays_with_a_note(tmp_path):
    rng = np.random.default_rng(0)
    primitive, notes = simplified(tmp_path, lambda places: rng.normal(0, 0.05, places.shape))
    assert len(primitive.faces) == 1800
    assert any("not simplified, as its skin or its morph" in note for note in notes)


def test_a_ray_passes_through_faces_that_turn_the_other_side_and_ends_at_its_length():
    stack = joined(card(3, 1, False), card(3, 2, True), card(3, 3, False))
    caster = Caster(stack.vertices[stack.faces])
    origin, up = np.array([0.4, 0.3, 0]), np.array([[0.0, 0, 1]])
    assert caster.hits(origin, up, side=FRONT).distances == pytest.approx([1])
    assert caster.hits(origin, up, side=BACK).distances == pytest.approx([2])
    assert caster.hits(origin, up, 1.9, BACK).faces == [-1]


def painted(mesh, colours):
    """A model whose faces have these (F, 4) colours and alphas."""
    tints = np.float32(colours)[:, None].repeat(3, 1)
    layers = {
        "colour": Layer((1, 1, 1), tint=tints[..., :3]),
        "alpha": Layer((1,), tint=tints[..., 3:]),
    }
    return SourceModel(mesh, np.zeros(len(mesh.faces), int), [layers])


@pytest.mark.parametrize(
    ("height", "alpha", "reach", "green"),
    [(0.04, 1, None, 0), (0.2, 1, None, 1), (0.2, 1, 0.3, 0), (0.002, 0, None, 1)],
    ids=["a floater", "out of reach", "a given reach", "a clear decal"],
)
def test_what_lies_over_a_surface_is_laid_on_it(height, alpha, reach, green):
    badge = card(1, height, True)
    mesh = joined(card(1, 0, True), Mesh(badge.vertices * [0.4, 0.4, 1], badge.faces))
    source = painted(mesh, [[1, 1, 1, 1]] * 2 + [[1, 0, 0, alpha]] * 2)
    texture = hktex.transfer(source, shapes.grid(1), reach=reach, kernels=100, **DRAFT)
    faces, weights, places = places_on(texture.mesh)
    under = np.abs(places[:, :2] - 0.2).max(1) < 0.15
    assert texture.sample(faces, weights)[under, 1].mean() == pytest.approx(green, abs=0.1)
    assert "alpha" not in dict(texture.channels)


def test_a_source_that_gives_nothing_is_named():
    white = [[1, 1, 1, 1]] * 2
    donors = [
        Donor.of(painted(card(1, height, True), white), 0.02, name=name)
        for name, height in (("Wall", 0), ("Lamp", 1))
    ]
    (note,) = transferred(donors, shapes.grid(1), 0.02, Reporter()).notes
    assert note.startswith('"Lamp" gave nothing')
