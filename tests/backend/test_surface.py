import numpy as np
import potpourri3d
import pytest
import shapes

import hktex
from hktex.surface.geodesics import exponential_map
from hktex.surface.grid import describe_cells, locate, make_grid
from hktex.surface.polygons import triangulate
from hktex.surface.topology import face_patches


def test_welding_closes_seams_whatever_the_pose():
    for mesh in (shapes.cube(3), shapes.moved(shapes.sphere(3))):
        assert mesh.welded_count == 6 * 9 + 2
        assert (mesh.radial[mesh.radial] == np.arange(len(mesh.radial))).all()
        assert (mesh.radial != np.arange(len(mesh.radial))).all()
    assert shapes.moved(shapes.blob()).frames == pytest.approx(shapes.blob().frames)


def test_three_faces_on_an_edge_form_a_ring_and_a_vertex_joins_nothing():
    vertices = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, 1], [2, 1, 1], [2, 0, 1]]
    mesh = hktex.Mesh(vertices, [[0, 1, 2], [1, 0, 3], [0, 1, 4], [1, 5, 6]])
    assert mesh.radial[[0, 3, 6]].tolist() == [3, 6, 0]
    assert face_patches(mesh.radial).tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize(
    ("vertices", "faces", "message"),
    [
        ([[0, 0, 0], [1, 0, 0], [0, np.nan, 0]], [[0, 1, 2]], "Vertex 2 has a NaN"),
        (np.eye(3), [[0, 1, 3]], "no vertex 3"),
        (np.eye(3), [[0, 1, -1]], "no vertex -1"),
        (np.eye(3), [[0.0, 1.0, 2.0]], "must be an integer"),
        (np.eye(3), [[0, 1, 2, 0]], "shape"),
        (np.eye(3), [], "no triangles"),
        (np.eye(3), [[0, 1, 1]], "no area"),
        (np.eye(3), np.broadcast_to([0, 1, 2], (10_000_001, 3)), "limit of 10,000,000"),
        ("text", [[0, 1, 2]], "must be numbers"),
    ],
)
def test_bad_meshes_are_named(vertices, faces, message):
    with pytest.raises(hktex.HKTexError, match=message):
        hktex.Mesh(vertices, faces)


def axes_of(mesh, faces):
    corners = mesh.vertices[mesh.faces[faces]]
    x = corners[:, 1] - corners[:, 0]
    normal = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    return [own / np.linalg.norm(own, axis=1, keepdims=True) for own in (x, np.cross(normal, x))]


def in_space(mesh, faces, angles):
    x, y = axes_of(mesh, faces)
    return x * np.cos(angles)[:, None] + y * np.sin(angles)[:, None]


@pytest.mark.parametrize("flip", [False, True])
def test_geodesics_and_transport_agree_with_potpourri3d(flip):
    smooth, rng = shapes.blob(), np.random.default_rng(0)
    vertices = np.zeros((smooth.welded_count, 3))
    vertices[smooth.welded] = smooth.vertices[smooth.faces]
    tracer = potpourri3d.GeodesicTracer(vertices, smooth.welded)
    faces, weights = shapes.points(smooth, 40)
    flipped = flip & (rng.random(len(smooth.faces)) < 0.5)
    flipped[faces] = False
    mesh = hktex.Mesh(vertices, np.where(flipped[:, None], smooth.welded[:, ::-1], smooth.welded))

    angles = rng.uniform(0, 2 * np.pi, 40)
    walk = exponential_map(
        mesh,
        faces,
        mesh.to_frame(faces, weights),
        0.5 * np.stack([np.cos(angles), np.sin(angles)], 1),
    )
    ends = mesh.positions(walk.faces, mesh.to_barycentrics(walk.faces, walk.points))
    headings = in_space(mesh, walk.faces, walk.transport_angles(angles))
    for index, direction in enumerate(in_space(mesh, faces, angles)):
        path = tracer.trace_geodesic_from_face(
            faces[index], weights[index], 0.5 * mesh.scale * direction
        )
        assert ends[index] == pytest.approx(path[-1], abs=1e-6)
        assert headings[index] == pytest.approx(
            (path[-1] - path[-2]) / np.linalg.norm(path[-1] - path[-2]), abs=1e-4
        )


def test_a_geodesic_stops_at_the_boundary():
    mesh = shapes.grid(4)
    walk = exponential_map(mesh, np.array([0]), np.array([[0.2, 0.1]]), np.array([[5.0, 0.0]]))
    assert mesh.positions(walk.faces, mesh.to_barycentrics(walk.faces, walk.points))[
        0
    ] == pytest.approx([1, 0.1, 0])


def test_cell_areas_are_the_chances_of_landing_in_them():
    mesh = shapes.blob(1)
    grid = make_grid(mesh, 0.1)
    counts = np.bincount(locate(grid, *shapes.points(mesh, 400_000)), minlength=grid.first[-1])
    assert counts / 400_000 == pytest.approx(describe_cells(mesh, grid).area, abs=6e-4)


def test_a_concave_polygon_is_cut_without_folding():
    outline = np.array([[2, 0, 0], [2, 1, 0], [1, 1, 0], [1, 2, 0], [0, 2, 0], [0, 0, 0]], float)
    corners = outline[triangulate(outline, np.array([6]))]
    areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])[:, 2] / 2
    assert areas.min() >= 0
    assert areas.sum() == pytest.approx(3)
