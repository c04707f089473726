"""Transfer to Active beside Blender's own unwrap and bake. transfer.py runs this, and judges it.

It also renders the guide's picture. Its arguments are the output folder and the model's name.
"""

import importlib
import json
import resource
import sys
import time
from pathlib import Path

import bpy
import numpy as np
import sculpts

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "addon"))
harness = importlib.import_module("harness")
studio = harness.studio
LIGHT_TRIANGLES = 10_000
BAKE_SIDE = 2048
BAKE_SAMPLES = 4  # the fewest that smooth the texels; Blender's default would take far longer
PICTURE_SIDE = 480


def new_material(obj):
    material = bpy.data.materials.new(obj.name)
    material.use_nodes = True
    obj.data.materials.append(material)
    return material.node_tree.nodes["Principled BSDF"]


def make_source(dense: sculpts.Dense):
    obj = studio.add_object("Source", dense.vertices, dense.quads.tolist(), dense.uvs)
    obj.data.shade_smooth()
    colour = new_material(obj).inputs["Base Color"]
    if dense.image is None:
        paint = obj.data.color_attributes.new("Paint", "FLOAT_COLOR", "POINT")
        paint.data.foreach_set(
            "color", np.pad(dense.colours, ((0, 0), (0, 1)), constant_values=1).ravel()
        )
        harness.add_node(colour, "VertexColor", layer_name="Paint")
    else:
        harness.add_node(
            colour, "TexImage", image=studio.make_image("Atlas", dense.image)
        ).image.pack()
    return obj


def make_light(source):
    modifier = source.modifiers.new("Decimate", "DECIMATE")
    modifier.ratio = LIGHT_TRIANGLES / (2 * len(source.data.polygons))
    modifier.use_collapse_triangulate = True
    mesh = source.evaluated_get(bpy.context.evaluated_depsgraph_get()).data
    vertices = [one.co[:] for one in mesh.vertices]
    faces = [one.vertices[:] for one in mesh.polygons]
    source.modifiers.remove(modifier)
    light = studio.add_object("Light", vertices, faces)
    light.data.shade_smooth()
    return light


def bake(source, light) -> None:
    """Unwrap and bake as an artist who knows the right settings would."""
    harness.select(light)
    harness.edit(bpy.ops.uv.smart_project, island_margin=0.003)
    shader = new_material(light)
    scene = bpy.context.scene
    scene.render.engine = "CYCLES"
    scene.cycles.samples = BAKE_SAMPLES
    harness.select(light, source)
    nodes = {}
    for kind in ("DIFFUSE", "NORMAL"):
        nodes[kind] = node = shader.id_data.nodes.new("ShaderNodeTexImage")
        node.image = bpy.data.images.new(kind, BAKE_SIDE, BAKE_SIDE, is_data=kind == "NORMAL")
        shader.id_data.nodes.active = node
        passes = {"pass_filter": {"COLOR"}} if kind == "DIFFUSE" else {}
        bpy.ops.object.bake(
            type=kind,
            use_selected_to_active=True,
            cage_extrusion=0.03,
            max_ray_distance=0.06,
            **passes,
        )
    mapped = harness.add_node(shader.inputs["Normal"], "NormalMap")
    shader.id_data.links.new(nodes["NORMAL"].outputs["Color"], mapped.inputs["Color"])
    shader.id_data.links.new(nodes["DIFFUSE"].outputs["Color"], shader.inputs["Base Color"])


def timed(work) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def export(obj, path: Path, **options) -> None:
    harness.select(obj)
    bpy.ops.export_scene.gltf(filepath=str(path), use_selection=True, **options)


def picture(obj) -> np.ndarray:
    """Return a lit picture whose left third shows the wireframe."""
    for other in bpy.context.scene.objects:
        other.hide_render = other.type == "MESH" and other != obj
    lit = studio.on_white(studio.render(PICTURE_SIDE, 12))
    wires = bpy.data.materials.new("Wires")
    wires.use_nodes = True
    surface = wires.node_tree.nodes["Material Output"].inputs["Surface"]
    invert = harness.add_node(harness.add_node(surface, "Emission").inputs["Color"], "Invert")
    harness.add_node(invert.inputs["Color"], "Wireframe").inputs["Size"].default_value = 0.0025
    bpy.context.view_layer.material_override = wires
    lines = studio.on_white(studio.render(PICTURE_SIDE, 12))
    bpy.context.view_layer.material_override = None
    is_left = np.arange(PICTURE_SIDE)[:, None] < 0.42 * PICTURE_SIDE
    return np.where(is_left, lit * (0.25 + 0.75 * lines**3), lit)


def main() -> None:
    folder, name = Path(sys.argv[1]), sys.argv[2]
    studio.install_addon()
    studio.empty_scene()
    source = make_source(getattr(sculpts, name)())
    light = make_light(source)
    baked = light.copy()
    baked.data = light.data.copy()
    bpy.context.scene.collection.objects.link(baked)

    harness.select(light, source)
    figures = {"ours": timed(bpy.ops.hktex.transfer)}
    usages = (resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    figures["blender_mb"], figures["backend_mb"] = (usage.ru_maxrss / 1000 for usage in usages)
    figures["kernels"] = harness.info(light)["kernels"]
    figures["bake"] = timed(lambda: bake(source, baked))

    harness.select(light)
    bpy.ops.hktex.export_glb(filepath=str(folder / f"{name}-ours.glb"))
    export(baked, folder / f"{name}-baked.glb", export_tangents=True)
    export(source, folder / f"{name}-source.glb")
    (folder / f"{name}.json").write_text(json.dumps(figures))
    if name == "sculpt":
        studio.aim_camera([light]).data.lens = 56
        studio.light_world(0.5, sun=3)
        studio.save_picture(folder / "transfer.png", np.hstack([picture(source), picture(light)]))


studio.run_and_exit(main)
