"""glTF scenes and materials beyond one textured square."""

import json
import tracemalloc

import numpy as np
import pytest
import shapes
from shapes import add_accessor, gltf_document, write_json

import hktex
from hktex.utils.colour import to_srgb


@pytest.fixture
def read(tmp_path):
    return lambda document, **options: hktex.read_model(
        write_json(tmp_path / "a.gltf", document), **options
    )


def value(source, channel, x=0.25, y=0.75):
    return source.sampler((channel,))(*shapes.on_square(x, y))[0]


def skinned_beside_a_prop():
    document = gltf_document()
    inverse = add_accessor(document, np.diag([100.0, 100, 100, 1]).reshape(1, 16), "MAT4")
    document["nodes"] = [
        {"scale": [0.01] * 3, "children": [1, 2]},
        {"mesh": 0, "skin": 0, "translation": [900, 0, 0]},
        {"children": [3]},
        {"mesh": 0, "scale": [20] * 3, "translation": [200, 0, 0]},
    ]
    document["skins"] = [{"joints": [2], "inverseBindMatrices": inverse}]
    return document


def test_a_skinned_mesh_follows_its_joints_and_not_its_node(read):
    mesh = read(skinned_beside_a_prop()).mesh
    assert mesh.vertices[[2, 6]] == pytest.approx(np.array([[1, 1, 0], [2.2, 0.2, 0]]))


def test_a_file_fitted_to_a_scene_as_it_was_once_misread_still_opens(read, tmp_path):
    misread = skinned_beside_a_prop()
    del misread["nodes"][1]["skin"]
    texture = shapes.quick_fit(read(misread).mesh, kernels=30)
    texture.save(tmp_path / "a.hktex")
    opened = hktex.load(tmp_path / "a.hktex", read(skinned_beside_a_prop()).mesh)
    points = shapes.points(texture.mesh)
    assert np.array_equal(opened.sample(*points), texture.sample(*points))


def test_gpu_instances_are_all_there(read):
    document = gltf_document()
    shifts = add_accessor(document, [[2, 0, 0], [4, 0, 0], [6, 0, 0]])
    document["nodes"][0]["extensions"] = {
        "EXT_mesh_gpu_instancing": {"attributes": {"TRANSLATION": shifts}}
    }
    source = read(document | {"extensionsRequired": ["EXT_mesh_gpu_instancing"]})
    assert source.mesh.vertices[::4, 0].tolist() == [2, 4, 6]
    assert (
        source.sampler()(np.array([1, 3, 5]), np.tile([0.25, 0.25, 0.5], (3, 1))).tolist()
        == [[1, 0, 0]] * 3
    )


def test_a_node_far_from_the_origin_keeps_its_shape(read):
    document = gltf_document()
    document["nodes"][0] |= {"translation": [4e6, 3e5, 5e6], "scale": [0.1] * 3}
    assert read(document).mesh.scale == pytest.approx(0.1)


def test_integers_may_be_written_as_decimals(tmp_path):
    document = json.loads(json.dumps(gltf_document()), parse_int=float)
    assert len(hktex.read_model(write_json(tmp_path / "a.gltf", document)).mesh.faces) == 2


def test_primitives_share_an_accessor_and_an_image_without_copying_them(read):
    document = gltf_document(np.zeros((512, 512, 3), np.uint8))
    primitive = document["meshes"][0]["primitives"][0]
    many = np.random.default_rng(0).random((100_000, 3))
    primitive["attributes"] = {
        "POSITION": add_accessor(document, many),
        "TEXCOORD_0": add_accessor(document, many[:, :2]),
    }
    document["meshes"][0]["primitives"] = [primitive | {"material": index} for index in range(300)]
    document["materials"] *= 300
    tracemalloc.start()
    source = read(document)
    source.sampler()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(source.mesh.vertices) == 4 * 300
    assert peak < 40e6


def glossy(**members):
    document = gltf_document(np.dstack([shapes.QUADRANTS // 32, np.full((8, 8), 51, np.uint8)]))
    document["materials"] = [{"extensions": {"KHR_materials_pbrSpecularGlossiness": members}}]
    return document


def test_specular_glossiness_is_converted(read):
    gold = read(
        glossy(diffuseFactor=[0, 0, 0, 1], specularFactor=[1, 0.77, 0.34], glossinessFactor=0.7)
    )
    assert value(gold, "colour") == pytest.approx(to_srgb(np.array([1, 0.77, 0.34])), abs=0.01)
    assert [*value(gold, "metallic"), *value(gold, "roughness")] == pytest.approx(
        [1, 0.3], abs=0.01
    )
    paint = read(glossy(diffuseFactor=[0.5, 0.2, 0.1, 1], specularGlossinessTexture={"index": 0}))
    assert value(paint, "colour") == pytest.approx(to_srgb(np.array([0.5, 0.2, 0.1])), abs=0.02)
    assert [*value(paint, "metallic"), *value(paint, "roughness")] == pytest.approx(
        [0, 0.8], abs=0.01
    )


def test_the_files_own_fallback_is_preferred(read):
    document = glossy(diffuseFactor=[0, 0, 0, 1])
    document["materials"][0]["pbrMetallicRoughness"] = {"baseColorFactor": [0, 1, 0, 1]}
    assert value(read(document), "colour") == pytest.approx([0, 1, 0])


def test_unlit_is_not_metal(read):
    document = gltf_document()
    document["materials"][0]["extensions"] = {"KHR_materials_unlit": {}}
    assert value(read(document), "metallic") == 0


def test_the_layout_for_baking_has_the_textures_transform(read):
    document = gltf_document(TEXCOORD_0=[[0, 0.1], [0.1, 0.1], [0.1, 0], [0, 0]])
    texture = document["materials"][0]["pbrMetallicRoughness"]["baseColorTexture"]
    texture["extensions"] = {"KHR_texture_transform": {"scale": [10, 10]}}
    assert read(document, materials=False).uvs[0] == pytest.approx(
        np.array([[0, 0], [1, 0], [1, 1]]), abs=1e-6
    )


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"asset": {"version": "1.0"}, "scenes": {"a": {}}}, "is glTF 1"),
        ({"extensionsRequired": ["ACME_splines"]}, "ACME_splines"),
        ({"nodes": [{"mesh": -1}]}, "number -1 of its meshes"),
        ({"meshes": [{}]}, 'the entry "primitives" is missing'),
        ({"meshes": 7}, "wrong type"),
    ],
)
def test_refused_in_words(read, members, message):
    with pytest.raises(hktex.HKTexError, match=message):
        read(gltf_document() | members)


def test_the_triangles_of_all_nodes_are_counted_before_any_is_read(read):
    document = gltf_document()
    document["accessors"][-1]["count"] = 3_000_000
    document["nodes"] *= 11
    with pytest.raises(hktex.HKTexError, match="11,000,000 triangles"):
        read(document | {"scenes": [{"nodes": list(range(11))}]})
