"""The preview's data image, read in plain numpy as docs/preview.md describes it."""

from pathlib import Path

import numpy as np
import pytest
import shapes

import hktex
from hktex.channels import channel_slices
from hktex.export.preview import choices
from hktex.export.preview.building import Kept, build_preview
from hktex.surface.normals import inverted, nearest_turns, turned
from hktex.utils.protocol import COUNT_LIMIT


class Reader:
    def __init__(self, shader, arrays):
        self.shader, self.arrays = shader, arrays

    def texel(self, addresses, offset=0):
        numbers = np.round(addresses * self.shader["width"]).astype(int) + offset
        return self.arrays["texels"][numbers].astype(float)

    def mapped(self, addresses, offset, points):
        row = self.texel(addresses, offset)
        return (row[:, :2] * points).sum(1) + row[:, 2], row[:, 3]

    def leaves(self, polygons, points):
        width, stride = self.shader["width"], self.shader["node_stride"]
        nodes = (self.shader["first_node"] + self.arrays["nodes"][polygons] * stride) / width
        for _ in range(self.shader["depth"]):
            side, child = self.mapped(nodes, 0, points)
            nodes = child + (side > 0) * stride / width
        return nodes

    def listed(self, cells):
        """Return the address and the length of each cell's list."""
        width = self.shader["width"]
        three = self.texel((self.shader["first_cell"] + cells // 3) / width)
        onward, counts = np.divmod(three[np.arange(len(cells)), cells % 3], COUNT_LIMIT)
        return three[:, 3] + onward / width, counts

    def values(self, polygons, points):
        """Return the packed values, and the leaves."""
        nodes = leaves = self.leaves(polygons, points)
        if self.shader["triangle_stride"]:
            way = self.texel(leaves, 3)
            points = np.stack([self.mapped(leaves, 1 + axis, points)[0] for axis in (0, 1)], 1)
            points, nodes = points - np.floor(points * way[:, :2]), way[:, 3]
        (x, columns), (y, rows) = (self.mapped(nodes, 1 + axis, points) for axis in (0, 1))
        first = np.round(self.texel(nodes, 3)[:, 3] * self.shader["width"])
        cells = first + np.floor(y.clip(0, rows - 0.5)) * columns + x.clip(0, columns - 0.5)
        starts, counts = self.listed(cells.astype(int))
        assert counts.max() <= self.shader["slots"]
        texels = range(max(map(max, self.shader["packing"].values())) // 4 + 1)
        coverage, sums = 0, 0
        for slot in range(self.shader["slots"]):
            records = self.texel(starts * (slot < counts), slot // 4)[:, slot % 4]
            (u, sharpness), (v, gain) = (self.mapped(records, i, np.c_[x, y]) for i in (0, 1))
            step = np.tanh(sharpness * (np.exp(-u * u - v * v) - self.shader["threshold"]))
            alpha = np.maximum(gain * step + self.texel(records, 2)[:, 3], 0)[:, None]
            coverage += alpha
            sums += alpha * np.hstack([self.texel(records, 2 + i) for i in texels])
        bases = np.hstack([self.texel(nodes, 3 + i) for i in texels])
        return bases + sums / np.maximum(coverage, 1), leaves


def triangles_of(texture):
    count = len(texture.mesh.faces)
    return np.arange(3 * count).reshape(-1, 3), np.arange(count)


def agreements(texture, shader, arrays, corners, polygons):
    """Return each channel's PSNR against the texture."""
    faces, weights = shapes.points(texture.mesh, 20_000)
    flat = arrays["points"][corners[faces]].astype(float)
    reader = Reader(shader, arrays)
    packed, leaves = reader.values(polygons[faces], np.einsum("nc,ncd->nd", weights, flat))
    wanted = texture.sample_all(faces, weights)
    figures = {}
    for name, places in shader["packing"].items():
        got = packed[:, places]
        if name == "normal":
            matrix = reader.texel(leaves, shader["turn_texel"])
            got = got[:, :1] * matrix[:, :2] + got[:, 1:] * matrix[:, 2:]
            got = turned(got, inverted(nearest_turns(texture.mesh, faces, flat)))
        else:
            got = got.clip(*shader["ranges"].get(name, (0, 1)))
        figures[name] = shapes.psnr(got, wanted[:, channel_slices(texture.channels)[name]])
    return figures


@pytest.fixture(scope="module")
def dense():
    return shapes.quick_fit(shapes.blob(40), kernels=400)


@pytest.mark.parametrize("name", ["fitted", "repeated", "whole", "dense"])
def test_the_image_shows_what_the_texture_does(request, name):
    texture = request.getfixturevalue(name)
    triangles = triangles_of(texture)
    figures = agreements(texture, *build_preview(texture, *triangles), *triangles)
    assert min(figures.values()) > 45, figures


def test_a_dense_mesh_stays_within_the_allowance(dense):
    shader, arrays = build_preview(dense, *triangles_of(dense))
    faces = len(dense.mesh.faces)
    assert faces > 20 * dense.kernels
    assert arrays["texels"].nbytes <= 300 * dense.kernels + 50 * faces
    assert arrays["nodes"].max() < faces / 20


def test_a_seam_stays_sharp_inside_flat_ground():
    mesh = shapes.grid(8)
    waves = shapes.waves(mesh)
    centres = mesh.vertices[mesh.faces].mean(1)
    is_dark = centres[:, 0] + centres[:, 1] < 0.7
    texture = shapes.quick_fit(mesh, lambda f, b: 0.3 * waves(f, b) + 0.6 * ~is_dark[f, None])
    triangles = triangles_of(texture)
    assert agreements(texture, *build_preview(texture, *triangles), *triangles)["colour"] > 48


def test_a_screw_that_lies_over_itself_keeps_its_turns_apart():
    strip = shapes.grid(24)
    angles, radii = 6 * np.pi * strip.vertices[:, 0], 1 + strip.vertices[:, 1]
    places = np.c_[radii * np.cos(angles), radii * np.sin(angles), 0.05 * angles]
    texture = shapes.quick_fit(hktex.Mesh(places, strip.faces), shapes.waves(strip))
    triangles = triangles_of(texture)
    assert agreements(texture, *build_preview(texture, *triangles), *triangles)["colour"] > 45


def test_an_image_made_again_suits_the_attributes_and_nodes_of_the_first(whole, monkeypatch):
    triangles = triangles_of(whole)
    shader, first = build_preview(whole, *triangles)
    # As a later release might, this one would choose other panels and cells.
    monkeypatch.setattr(choices, "grown_panels", None)
    monkeypatch.setattr(choices, "EFFORTS", choices.EFFORTS[2:])
    again, second = build_preview(whole, *triangles, Kept(shader, first["panels"]))
    assert again | {"agreement": 0} == shader | {"agreement": 0}
    mixed = first | {"texels": second["texels"]}
    assert min(agreements(whole, shader, mixed, *triangles).values()) > 40


@pytest.mark.parametrize("version", ["local", "copies", "whole"])
def test_a_released_texture_gets_an_image_that_nodes_with_trees_alone_can_read(version):
    texture = hktex.load(Path(__file__).parents[1] / "golden" / f"{version}.hktex")
    corners, polygons = triangles = triangles_of(texture)
    shader, arrays = build_preview(texture, *triangles, Kept({"height": 40, "slots": 16}, None))
    assert np.array_equal(arrays["nodes"], polygons)
    assert min(agreements(texture, shader, arrays, corners, polygons).values()) > 45
