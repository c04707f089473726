"""The .hktex file: damage, versions, the wrong mesh, and the documented layout."""

import json
import struct
import zlib
from dataclasses import replace

import numpy as np
import plain_reader
import pytest
import shapes
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import hktex
from hktex.codec import container, sketch
from hktex.codec.entropy import ColumnReader, ColumnWriter
from hktex.texture import decode, encode


def test_every_cut_and_every_changed_byte_is_named(fitted):
    data = fitted.to_bytes()
    for place in range(len(data)):
        with pytest.raises(hktex.HKTexError, match="truncated"):
            decode(data[:place], fitted.mesh, "It")
        with pytest.raises(hktex.HKTexError, match="newer" if place in (6, 7) else "damaged"):
            decode(
                data[:place] + bytes([data[place] ^ 0x10]) + data[place + 1 :], fitted.mesh, "It"
            )
    with pytest.raises(hktex.HKTexError, match="altered"):
        decode(data + b"\0", fitted.mesh, "It")


def test_the_wrong_mesh_is_named(fitted):
    mesh = fitted.mesh
    others = {
        "triangles, and this one 2": shapes.grid(1),
        "joined or ordered differently": hktex.Mesh(mesh.vertices, mesh.faces[:, ::-1]),
        "vertices have moved": hktex.Mesh(mesh.vertices * [1, 1, 1.1], mesh.faces),
    }
    for message, other in others.items():
        with pytest.raises(hktex.HKTexError, match=message):
            decode(fitted.to_bytes(), other, "It")


@pytest.mark.parametrize("bits", [10, 12, 14, 16, 24])
def test_a_mesh_with_rounded_vertices_gives_the_same_picture_or_an_error(rough_fit, bits):
    mesh, points = rough_fit.mesh, shapes.points(rough_fit.mesh, 200_000)
    step = np.ptp(mesh.vertices, axis=0).max() / 2**bits
    rounded = hktex.Mesh(np.round(mesh.vertices / step) * step, mesh.faces)
    try:
        texture = decode(rough_fit.to_bytes(), rounded, "It")
    except hktex.HKTexError as error:
        assert "different mesh" in str(error)
        assert bits < 24
    else:
        assert shapes.psnr(texture.sample(*points), rough_fit.sample(*points)) > 58
        assert bits > 10


@pytest.fixture(scope="module")
def rough_fit():
    ball = shapes.sphere(8)
    mesh = hktex.Mesh(
        ball.vertices * (1 + 0.3 * np.sin(9 * ball.vertices).prod(1))[:, None], ball.faces
    )
    return shapes.quick_fit(mesh, shapes.waves(mesh, frequency=30), 1500)


def test_on_a_coarse_grid_the_sketch_must_agree_more_closely(rough_fit):
    mesh = rough_fit.mesh
    step = np.ptp(mesh.vertices, axis=0).max() / 2**13
    rounded = hktex.Mesh(np.round(mesh.vertices / step) * step, mesh.faces)
    stored = rough_fit.header.mesh["sketch"]
    assert not sketch.differs(stored, np.add(stored, 3), mesh)
    assert not sketch.differs(stored, np.add(stored, 1), rounded)
    assert sketch.differs(stored, np.add(stored, 3), rounded)


def test_the_sketch_notices_one_speck(rough_fit):
    colours = rough_fit.codes.colours.copy()
    colours[700] += 1 << rough_fit.codes.colour_levels[700]
    parts = rough_fit.instancing, rough_fit.kernel_model, rough_fit.base_colours
    data = encode(rough_fit.header, *parts, replace(rough_fit.codes, colours=colours))
    with pytest.raises(hktex.HKTexError, match="would show specks"):
        decode(data, rough_fit.mesh, "It")


def test_split_vertices_and_single_precision_are_the_same_mesh(fitted):
    corners = fitted.mesh.vertices[fitted.mesh.faces].reshape(-1, 3).astype(np.float32)
    soup = hktex.Mesh(corners, np.arange(len(corners)).reshape(-1, 3))
    points = shapes.points(fitted.mesh)
    assert decode(fitted.to_bytes(), soup, "It").sample(*points) == pytest.approx(
        fitted.sample(*points), abs=1e-4
    )


def test_an_embedded_mesh_comes_back_exactly(fitted, tmp_path):
    fitted.save(tmp_path / "a.hktex", with_mesh=True)
    texture = hktex.load(tmp_path / "a.hktex")
    assert np.array_equal(texture.mesh.vertices, fitted.mesh.vertices)
    assert np.array_equal(texture.mesh.faces, fitted.mesh.faces)
    assert texture.to_bytes() == fitted.to_bytes()
    with pytest.raises(hktex.HKTexError, match="holds no mesh"):
        decode(fitted.to_bytes(), None, "It")


def test_a_failed_write_keeps_the_old_file(fitted, tmp_path):
    resource = pytest.importorskip("resource")
    path, limits = tmp_path / "a.hktex", resource.getrlimit(resource.RLIMIT_FSIZE)
    path.write_bytes(b"precious")
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        with pytest.raises(hktex.HKTexError, match="Cannot write"):
            fitted.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [(own.name, own.read_bytes()) for own in tmp_path.iterdir()] == [
        ("a.hktex", b"precious")
    ]


@pytest.mark.parametrize(
    "change",
    [{"kernels": 10**12}, {"channels": (("colour", 10**9),)}, {"kernels": -5}, {"kernels": 1.5}],
)
def test_a_header_that_claims_too_much_is_refused(fitted, change):
    parts = container.unpack(fitted.to_bytes(), "It")
    with pytest.raises(hktex.HKTexError, match="limit|damaged"):
        decode(
            container.pack(parts._replace(header=replace(parts.header, **change))),
            fitted.mesh,
            "It",
        )


def test_a_compression_bomb_is_refused():
    body = zlib.compress(b" " * 50_000_000, wbits=-15)
    prefix = struct.pack("<6sHIII", container.MAGIC, 1, len(body), 0, 0)
    with pytest.raises(hktex.HKTexError, match="wrong length"):
        container.unpack(
            b"".join(part + struct.pack("<I", zlib.crc32(part)) for part in (prefix, body)), "It"
        )


@pytest.mark.parametrize("kind", ["fitted", "repeated"])
@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(["payload", "mesh"]),
    st.lists(st.tuples(st.integers(0, 10**6), st.integers(0, 255)), min_size=1, max_size=4),
)
@pytest.mark.slow
def test_changes_behind_a_valid_checksum_give_an_error_or_finite_colours(
    request, kind, part, changes
):
    fitted = request.getfixturevalue(kind)
    parts = container.unpack(fitted.to_bytes(with_mesh=True), "It")
    data = bytearray(getattr(parts, part))
    for place, value in changes:
        data[place % len(data)] = value
    try:
        texture = decode(container.pack(parts._replace(**{part: bytes(data)})), None, "It")
    except hktex.HKTexError as error:
        assert str(error).startswith("It ")
    else:
        assert np.isfinite(texture.sample(*shapes.points(fitted.mesh, 200))).all()


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=4,
)


@settings(max_examples=400)
@given(
    st.sampled_from([name for name in container.Header.__dataclass_fields__ if name != "version"]),
    JSON,
)
@pytest.mark.slow
def test_any_header_value_gives_an_error_or_the_same_colours(fitted, name, value):
    parts, points = container.unpack(fitted.to_bytes(), "It"), shapes.points(fitted.mesh, 50)
    try:
        texture = decode(
            container.pack(parts._replace(header=replace(parts.header, **{name: value}))),
            fitted.mesh,
            "It",
        )
    except hktex.HKTexError as error:
        assert str(error)
    else:
        assert np.array_equal(texture.sample(*points), fitted.sample(*points))
        assert json.dumps(texture.summary())


@given(
    st.lists(
        st.tuples(st.integers(-(2**35), 2**35) | st.integers(-9, 9), st.integers(-2, 2)),
        max_size=200,
    )
)
def test_columns_round_trip(rows):
    values, contexts = np.array(rows, np.int64).reshape(-1, 2).T
    writer = ColumnWriter()
    writer.column(values, contexts)
    reader = ColumnReader(writer.finish())
    assert np.array_equal(reader.column(len(values), contexts), values)
    reader.finish()


def test_a_reader_written_from_the_documentation_gets_the_same_colours():
    mesh = shapes.blob(3)
    mesh = hktex.Mesh(
        mesh.vertices,
        np.where(np.arange(len(mesh.faces))[:, None] % 5, mesh.faces, mesh.faces[:, ::-1]),
    )
    texture = shapes.quick_fit(
        mesh,
        lambda faces, weights: (
            shapes.waves(mesh)(faces, weights) * np.where(faces < 18, 0.4, 1)[:, None]
        ),
    )
    assert len(texture.base_colours.seams) and len(texture.base_colours.patches)
    points = shapes.points(mesh, 300)
    assert plain_reader.sample(
        texture.to_bytes(), mesh.vertices, mesh.faces, *points
    ) == pytest.approx(texture.sample(*points), abs=2e-4)
