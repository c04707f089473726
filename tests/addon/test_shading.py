"""What is converted is what the artist sees: each node is right, stays live, or is named."""

import bpy
import harness
import numpy as np
import pytest
from harness import add_node, convert, lit, make_plane, notes, pattern, psnr, shader, studio


def link(source, target):
    target.id_data.links.new(source, target)


def surface(obj):
    return obj.active_material.node_tree.nodes["Material Output"].inputs["Surface"]


def tint(obj, kind, output=0, **properties):
    """Multiply the image by a new node's output."""
    mix = add_node(shader(obj).inputs["Base Color"], "MixRGB", blend_type="MULTIPLY")
    mix.inputs[0].default_value = 1
    link(harness.image_node(obj).outputs[0], mix.inputs[1])
    return add_node(mix.inputs[2], kind, output, **properties)


def test_every_node_that_counts_as_fixed_shows_the_same_wherever_and_whenever_it_is_seen():
    """Each output of every shader node colours a square, which is then seen again with all changed."""
    search, modifiers = harness.addon("nodes.search"), harness.addon("export.modifiers")
    plane, squares, live = make_plane(), [], set()
    kinds = [name[10:] for name in dir(bpy.types) if name.startswith("ShaderNode")]
    for kind in kinds:
        for index in range(12):
            material = plane.active_material.copy()
            target = add_node(
                material.node_tree.nodes["Material Output"].inputs[0], "Emission"
            ).inputs[0]
            try:
                output = add_node(target, kind, index).outputs[index]
            except (RuntimeError, IndexError):
                break
            if output.type == "SHADER" or not output.enabled:
                continue
            square = plane.copy()
            square.data = plane.data.copy()
            square.data.materials[0] = material
            square.keyframe_insert("location")
            liveness = harness.addon("nodes.liveness").Liveness(modifiers.circumstances_of(square))
            square.animation_data_clear()
            if liveness(search.Place(target)).live:
                live.add(kind)
            else:
                square.location = len(squares) % 12, 0, len(squares) // 12
                squares.append(square)
    assert {
        "Fresnel",
        "LightPath",
        "ObjectInfo",
        "AmbientOcclusion",
        "CameraData",
        "NewGeometry",
    } <= live
    assert len(squares) > 60
    plane.hide_render = True
    parent = bpy.data.objects.new("Parent", None)
    for obj in (parent, *squares):
        bpy.context.scene.collection.objects.link(obj)
    bpy.context.view_layer.update()
    camera = studio.aim_camera(squares, (0, -1, 0))
    before = studio.render(128, 1, filter_width=0.01)
    for obj in (camera, *squares):
        obj.parent, obj.color, obj.pass_index, obj.name = parent, (0.3, 0.1, 0.9, 0.5), 7, "Other"
    parent.location = 3.5, 4.25, -5
    bpy.context.scene.frame_set(40)
    changed = np.abs(studio.render(128, 1, filter_width=0.01) - before).max(2) > 0.02
    # One square is about 60 pixels.
    assert changed.sum() < 30


def alpha_on_a_mix(obj):
    harness.image_node(obj).image = studio.make_image(
        "Cut", np.dstack([pattern(), pattern(phase=2)[..., 0]])
    )
    principled, mix = shader(obj), add_node(surface(obj), "MixShader")
    link(harness.image_node(obj).outputs["Alpha"], mix.inputs[0])
    add_node(mix.inputs[1], "BsdfTransparent")
    link(principled.outputs[0], mix.inputs[2])


def one_image_in_two_shaders(obj):
    both = add_node(surface(obj), "MixShader")
    for target, kind in zip(both.inputs[1:], ("BsdfDiffuse", "Emission"), strict=True):
        link(harness.image_node(obj).outputs[0], add_node(target, kind).inputs[0])


def two_textured_shaders(obj):
    principled, both = shader(obj), add_node(surface(obj), "MixShader")
    link(principled.outputs[0], both.inputs[1])
    add_node(
        add_node(both.inputs[2], "BsdfDiffuse").inputs[0],
        "TexImage",
        image=studio.make_image("Second", pattern(phase=2)),
    )


def bright_emission(obj):
    image = studio.make_image("Glow", 6 * pattern(phase=1), float_buffer=True)
    add_node(shader(obj).inputs["Emission Color"], "TexImage", image=image)
    shader(obj).inputs["Emission Strength"].default_value = 0.05


def unlit(obj):
    link(harness.image_node(obj).outputs[0], surface(obj))


def every_other_input(obj):
    names = (
        "Specular IOR Level",
        "Coat Weight",
        "Sheen Weight",
        "Coat Roughness",
        "Anisotropic",
        "Coat Tint",
    )
    for phase, name in enumerate(names):
        image = studio.make_image(name, pattern(phase=phase), is_data=True)
        add_node(shader(obj).inputs[name], "TexImage", image=image)


def displacement(obj):
    node = add_node(surface(obj).node.inputs["Displacement"], "Displacement")
    node.inputs["Scale"].default_value = 0.05
    add_node(
        node.inputs["Height"],
        "TexImage",
        image=studio.make_image("Height", pattern(phase=1), is_data=True),
    )


def another_output_for_cycles(obj):
    output = obj.active_material.node_tree.nodes.new("ShaderNodeOutputMaterial")
    output.target = "CYCLES"
    image = studio.make_image("Second", pattern(phase=2))
    add_node(add_node(output.inputs[0], "BsdfDiffuse").inputs[0], "TexImage", image=image)


@pytest.mark.parametrize(
    "arrange",
    [
        alpha_on_a_mix,
        one_image_in_two_shaders,
        two_textured_shaders,
        bright_emission,
        unlit,
        every_other_input,
        displacement,
        another_output_for_cycles,
    ],
)
def test_the_look_is_kept_without_uvs(arrange):
    plane = make_plane()
    arrange(plane)
    before = lit(samples=32)
    convert()
    bpy.ops.hktex.remove_uvs()
    assert psnr(lit(samples=32), before) > 40
    assert "differs" not in notes(plane)


def test_what_depends_on_the_object_or_the_time_stays_live_and_is_named():
    plane = make_plane()
    tint(plane, "ObjectInfo", "Color")
    value = add_node(shader(plane).inputs["Metallic"], "Value").outputs[0]
    for frame in (0, 1):
        value.default_value = frame
        value.keyframe_insert("default_value", frame=10 * frame + 1)
    convert()
    assert '"Object Info"' in notes(plane)
    assert "animated" in notes(plane)
    plane.color = 0.2, 1, 0.5, 1
    bpy.context.scene.frame_set(11)
    after = lit()
    bpy.ops.hktex.revert()
    assert psnr(after, lit()) > 45


def test_unsaved_paint_is_converted_and_stays_in_every_image(tmp_path):
    plane = make_plane()
    harness.image_node(plane).image.save(filepath=str(tmp_path / "paint.png"))
    painted, bystander = (bpy.data.images.load(str(tmp_path / "paint.png")) for _ in range(2))
    pixels = np.dstack([pattern(phase=2), np.ones((32, 32))]).ravel()
    painted.pixels[:] = bystander.pixels[:] = pixels.tolist()
    harness.image_node(plane).image = painted
    tint(plane, "RGB").outputs[0].default_value = (1, 1, 1, 1)
    convert()
    for image in (painted, bystander):
        assert image.is_dirty
        assert np.array(image.pixels) == pytest.approx(pixels, abs=0.5 / 255)
    middle = harness.backend_values(plane, [0], [[0.5, 0, 0.5]])[0]
    assert middle == pytest.approx(pattern(phase=2)[15:17, 15:17].mean((0, 1)), abs=0.03)


def test_an_attribute_from_geometry_nodes_is_converted_on_a_copy():
    plane = make_plane()
    tree = bpy.data.node_groups.new("Tinter", "GeometryNodeTree")
    for way in ("INPUT", "OUTPUT"):
        tree.interface.new_socket("Geometry", in_out=way, socket_type="NodeSocketGeometry")
    kinds = (
        "NodeGroupInput",
        "GeometryNodeStoreNamedAttribute",
        "GeometryNodeInputPosition",
        "NodeGroupOutput",
    )
    start, store, position, end = map(tree.nodes.new, kinds)
    store.data_type, store.inputs["Name"].default_value = "FLOAT_COLOR", "tint"
    link(start.outputs[0], store.inputs[0])
    link(position.outputs[0], store.inputs["Value"])
    link(store.outputs[0], end.inputs[0])
    plane.modifiers.new("Tinter", "NODES").node_group = tree
    add_node(shader(plane).inputs["Base Color"], "Attribute", attribute_name="tint")
    before = lit()
    with pytest.raises(RuntimeError, match='"Tinter".*Convert a Copy'):
        convert()
    bpy.ops.hktex.convert_copy(kernels=300, preset="DRAFT", bake_resolution=256)
    assert psnr(lit(), before) > 40


def test_the_small_render_tells_of_what_reading_missed():
    plane = make_plane()
    comparison = harness.addon("preview.comparison")
    convert()
    original, preview = bpy.data.materials["Pattern"], plane.active_material
    before = comparison.render(plane, [original])
    assert (
        comparison.unexplained(before, comparison.render(plane, [preview]), harness.info(plane))
        is None
    )
    shader(plane).inputs["Metallic"].default_value = 0.3
    assert (
        comparison.unexplained(before, comparison.render(plane, [preview]), harness.info(plane))
        < 35
    )
