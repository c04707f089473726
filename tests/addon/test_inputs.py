"""What is fitted is what Blender shows: renders before and after must look alike."""

import bpy
import harness
import numpy as np
import pytest
from harness import add_node, image_node, make_plane, pattern, shader, studio


def packed(plane, folder):
    image_node(plane).image.pack()


def saved_then_painted(plane, folder):
    image = image_node(plane).image
    image.filepath_raw, image.file_format = str(folder / "paint.png"), "PNG"
    image.save()
    image.pixels.foreach_set(
        np.dstack([pattern(phase=2), np.ones((32, 32))]).astype(np.float32).ravel()
    )


def float_image(plane, folder):
    image_node(plane).image = studio.make_image("Float", pattern(), float_buffer=True)


def sixteen_bit(plane, folder):
    settings = bpy.context.scene.render.image_settings
    settings.file_format, settings.color_depth = "PNG", "16"
    studio.make_image("Deep", pattern(), float_buffer=True).save_render(str(folder / "deep.png"))
    image_node(plane).image = bpy.data.images.load(str(folder / "deep.png"))
    assert image_node(plane).image.is_float


def in_space(name):
    def change(plane, folder):
        image_node(plane).image.pack()
        image_node(plane).image.colorspace_settings.name = name

    change.__name__ = name
    return change


def udim(plane, folder):
    for tile in (1001, 1002):
        studio.save_picture(folder / f"tile.{tile}.png", pattern(phase=tile))
    bpy.ops.image.open(
        filepath=str(folder / "tile.1001.png"),
        directory=str(folder),
        files=[{"name": "tile.1001.png"}],
    )
    image_node(plane).image = next(image for image in bpy.data.images if image.source == "TILED")
    # Until it is loaded, an opened image has no colour space.
    assert (image_node(plane).image.size[0], len(image_node(plane).image.tiles)) == (32, 2)
    add_mapping(plane).inputs["Scale"].default_value.x = 2


def add_mapping(plane):
    mapping = add_node(image_node(plane).inputs["Vector"], "Mapping")
    add_node(mapping.inputs[0], "TexCoord", "UV")
    return mapping


def wrapped(extension):
    def change(plane, folder):
        mapping = add_mapping(plane)
        mapping.inputs["Location"].default_value = (-0.3, 0.2, 0)
        mapping.inputs["Rotation"].default_value.z = 0.4
        mapping.inputs["Scale"].default_value = (1.4, 0.9, 1)
        image_node(plane).extension = extension

    change.__name__ = extension
    return change


def closest(plane, folder):
    image_node(plane).image = studio.make_image(
        "Palette", np.random.default_rng(0).random((2, 2, 3))
    )
    image_node(plane).interpolation = "Closest"


def second_uv_map(plane, folder):
    layer = plane.data.uv_layers.new(name="Other")
    layer.uv.foreach_set("vector", [0.9, 0.1, 0.8, 0.9, 0.1, 0.7, 0.2, 0])
    layer.active_render = True
    plane.data.uv_layers.active_index = 0


def named_uv_map(plane, folder):
    second_uv_map(plane, folder)
    add_node(image_node(plane).inputs["Vector"], "UVMap", uv_map=plane.data.uv_layers[0].name)


def colour_attribute_without_uvs(plane, folder):
    harness.remove_uvs(plane)
    colours = plane.data.color_attributes.new("Paint", "FLOAT_COLOR", "POINT")
    colours.data.foreach_set("color", np.random.default_rng(0).random(16))
    add_node(shader(plane).inputs["Base Color"], "VertexColor", layer_name="Paint")


def procedural_on_a_moved_object(plane, folder):
    harness.remove_uvs(plane)
    plane.location, plane.scale = (3, 1, 2), (-2, 1, 0.7)
    noise = add_node(shader(plane).inputs["Base Color"], "TexNoise", "Color")
    noise.inputs["Scale"].default_value, noise.inputs["Detail"].default_value = 2, 0
    add_node(noise.inputs["Vector"], "NewGeometry", "Position")


def shader_in_a_group_on_metal(plane, folder):
    group = bpy.data.node_groups.new("Look", "ShaderNodeTree")
    group.interface.new_socket("Tint", in_out="INPUT", socket_type="NodeSocketColor")
    group.interface.new_socket("Shader", in_out="OUTPUT", socket_type="NodeSocketShader")
    inner = add_node(group.nodes.new("NodeGroupOutput").inputs[0], "BsdfPrincipled")
    inner.inputs["Metallic"].default_value = 1
    invert = add_node(inner.inputs["Base Color"], "Invert")
    group.links.new(group.nodes.new("NodeGroupInput").outputs[0], invert.inputs["Color"])
    tree = plane.active_material.node_tree
    node = add_node(tree.nodes["Material Output"].inputs["Surface"], "Group", node_tree=group)
    tree.links.new(image_node(plane).outputs["Color"], node.inputs[0])


def second_output_is_active(plane, folder):
    output = plane.active_material.node_tree.nodes.new("ShaderNodeOutputMaterial")
    output.is_active_output = True
    emission = add_node(output.inputs["Surface"], "Emission")
    add_node(
        emission.inputs["Color"], "TexImage", image=studio.make_image("Other", pattern(phase=3))
    )


def transparent_pixels_with_alpha_unused(plane, folder):
    image_node(plane).image = studio.make_image(
        "Faint", np.dstack([pattern(), pattern(phase=1)[..., 0]])
    )


def tinted_with_alpha_in_use(plane, folder):
    transparent_pixels_with_alpha_unused(plane, folder)
    links = plane.active_material.node_tree.links
    links.new(image_node(plane).outputs["Alpha"], shader(plane).inputs["Alpha"])
    links.new(
        image_node(plane).outputs["Color"],
        add_node(shader(plane).inputs["Base Color"], "Gamma").inputs[0],
    )


CHANGES = [
    *(
        packed,
        saved_then_painted,
        float_image,
        sixteen_bit,
        in_space("Non-Color"),
        in_space("ACEScg"),
        udim,
    ),
    *(
        wrapped("REPEAT"),
        wrapped("EXTEND"),
        wrapped("MIRROR"),
        wrapped("CLIP"),
        closest,
        second_uv_map,
        named_uv_map,
    ),
    *(
        colour_attribute_without_uvs,
        procedural_on_a_moved_object,
        shader_in_a_group_on_metal,
        second_output_is_active,
    ),
    *(transparent_pixels_with_alpha_unused, tinted_with_alpha_in_use),
]


@pytest.mark.parametrize("change", CHANGES, ids=lambda change: change.__name__)
def test_looks_the_same_and_reverts_cleanly(change, tmp_path):
    plane = make_plane()
    change(plane, tmp_path)
    before = harness.lit(samples=16)
    state = harness.snapshot()
    images = {
        image: (image.is_dirty, image.filepath, image.pixels[:])
        for image in bpy.data.images
        if image.has_data
    }
    harness.convert()
    assert harness.psnr(harness.lit(samples=16), before) > 37
    assert images == {image: (image.is_dirty, image.filepath, image.pixels[:]) for image in images}
    bpy.ops.hktex.revert()
    assert harness.snapshot() == state


def test_several_materials_and_an_empty_slot():
    vase = harness.make_vase()
    other = studio.image_material(studio.make_image("Other", pattern(phase=2)))
    add_node(other.node_tree.nodes["Principled BSDF"].inputs["Base Color"], "TexGradient")
    vase.data.materials.append(None)
    vase.data.materials.append(other)
    vase.data.polygons.foreach_set("material_index", np.arange(len(vase.data.polygons)) // 25)
    before, pixels = harness.lit(), bpy.data.images["Other"].pixels[:]
    harness.convert()
    assert [slot.material is None for slot in vase.material_slots] == [False, True, False]
    assert harness.psnr(harness.lit(), before) > 38
    assert bpy.data.images["Other"].pixels[:] == pixels


def test_an_input_whose_image_is_flat_becomes_a_constant():
    plane = make_plane()
    flat = studio.make_image("Flat", np.full((4, 4, 3), 0.2), is_data=True)
    add_node(shader(plane).inputs["Roughness"], "TexImage", image=flat)
    harness.convert(kernels=20)
    assert shader(plane).inputs["Roughness"].default_value == pytest.approx(0.2, abs=1e-3)
    assert harness.addon("actions.uv_maps").still_on_uvs(plane) == []


def test_material_channels_and_normal_maps_move_to_the_kernels():
    plane = make_plane()
    inputs = shader(plane).inputs
    separate = add_node(inputs["Roughness"], "SeparateColor", "Green")
    separate.id_data.links.new(separate.outputs["Blue"], inputs["Metallic"])
    add_node(
        separate.inputs[0],
        "TexImage",
        image=studio.make_image("Finish", pattern(phase=1), is_data=True),
    )
    add_node(
        inputs["Emission Color"], "TexImage", image=studio.make_image("Glow", pattern(phase=2))
    )
    inputs["Emission Strength"].default_value = 0.3
    normal = add_node(inputs["Normal"], "NormalMap")
    add_node(
        normal.inputs["Color"],
        "TexImage",
        image=studio.make_image("Normal", 0.3 * pattern() + [0.35, 0.35, 0.7], is_data=True),
    )
    before = harness.lit(samples=16)
    harness.convert()

    figures = harness.info(plane)["channel_psnr"]
    assert list(figures) == ["colour", "roughness", "metallic", "emission", "normal"]
    assert min(figures.values()) > 32
    assert harness.psnr(harness.lit(samples=16), before) > 36
    expected = harness.expected_picture(plane, 64, "metallic")
    assert harness.agreement(plane, "CYCLES", expected=expected, label="Metallic") > 45
    bpy.ops.hktex.remove_uvs()
    assert harness.psnr(harness.lit(samples=16), before) > 36


def test_uvs_stay_while_a_live_input_needs_them():
    plane = make_plane()
    tangent = add_node(shader(plane).inputs["Tangent"], "Tangent", direction_type="UV_MAP")
    tangent.uv_map = "UVMap"
    harness.convert(kernels=20)
    with pytest.raises(RuntimeError, match="still needed by: Tangent"):
        bpy.ops.hktex.remove_uvs()
