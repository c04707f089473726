"""The scene's cameras, their background images and the world's light, for fitting from views."""

from pathlib import Path

import bpy
import numpy as np

from ..channels import CHANNELS
from ..common import Array, Refusal, read, scratch_data
from ..nodes.search import Place, engine_outputs, find_surface, has_nodes, is_fed, origin
from ..protocol import (
    CameraFields,
)
from . import images
from .baking import cycles_scene
from .geometry import Triangles, topology_hash

ASPECT_TOLERANCE = 0.01
# Of the pictures that go to the backend as arrays.
MOST_BYTES = 800e6


def _background(camera: bpy.types.Object) -> bpy.types.Image | None:
    shown = [
        background
        for background in camera.data.background_images
        if background.source == "IMAGE" and background.image
    ]
    if not shown:
        return None
    background = shown[0]
    if (
        any(background.offset)
        or background.rotation
        or background.scale != 1
        or background.use_flip_x
        or background.use_flip_y
    ):
        raise Refusal(
            f'the background image of camera "{camera.name}" is moved, scaled or flipped. Reset it.'
        )
    return background.image


def intrinsics(
    camera: bpy.types.Object, scene: bpy.types.Scene, size: tuple[int, int]
) -> list[float]:
    """Return the focal lengths and principal point, in pixels of an image that fills the frame, y
    down.
    """
    if camera.data.type != "PERSP":
        raise Refusal(
            f'camera "{camera.name}" is not a perspective camera. Change its type or remove '
            "its image."
        )
    # The frame that Blender draws already holds the focal length, sensor fit, shift and pixel
    # aspect.
    frame = np.array(
        [
            (corner.x / -corner.z, corner.y / -corner.z)
            for corner in camera.data.view_frame(scene=scene)
        ]
    )
    (left, bottom) = frame.min(0)
    (right, top) = frame.max(0)
    focal_x = size[0] / (right - left)
    focal_y = size[1] / (top - bottom)
    return [focal_x, focal_y, -left * focal_x, top * focal_y]


def _plain_file(image: bpy.types.Image) -> str | None:
    """Return the path of a file that holds just what Blender shows, which the backend can read
    itself.
    """
    path = Path(bpy.path.abspath(image.filepath, library=image.library))
    is_plain = image.source == "FILE" and not (
        image.packed_files or image.is_dirty or image.is_float
    )
    return str(path) if is_plain and image.file_format == "JPEG" and path.is_file() else None


def _reduced(pixels: Array, most: float) -> Array:
    """Reduce pixels by a whole factor. The last rows and columns may go."""
    factor = max(int(np.ceil(np.sqrt(pixels.nbytes / most))), 1)
    rows, columns = (side // factor for side in pixels.shape[:2])
    if factor == 1 or not rows * columns:
        return pixels
    blocks = pixels[: rows * factor, : columns * factor].reshape(rows, factor, columns, factor, 4)
    means = blocks.mean(1, dtype=np.float32).mean(2)
    return means if pixels.dtype.kind == "f" else np.round(means).astype(pixels.dtype)


def _described(
    camera: bpy.types.Object,
    image: bpy.types.Image,
    scene: bpy.types.Scene,
    arrays: dict[str, Array],
    most_bytes: float,
) -> CameraFields:
    try:
        images.check_image(image)
    except Refusal as refusal:
        raise Refusal(f'camera "{camera.name}": {refusal}') from refusal
    (width, height), render = image.size, scene.render
    if abs(width * render.resolution_y / (height * render.resolution_x) - 1) > ASPECT_TOLERANCE:
        raise Refusal(
            f'image "{image.name}" of camera "{camera.name}" is {width} x {height}, but the frame is '
            f"{render.resolution_x} x {render.resolution_y}. Set the output resolution to the "
            "images' shape."
        )
    fields: CameraFields = {
        "name": camera.name,
        "srgb": not image.is_float and image.colorspace_settings.name not in images.LINEAR_SPACES,
        "to_world": [list(row) for row in camera.matrix_world.normalized()],
        "intrinsics": intrinsics(camera, scene, (width, height)),
    }
    if path := _plain_file(image):
        fields["path"] = path
        fields["size"] = [width, height]
    else:
        fields["image"] = f"view{len(arrays)}"
        arrays[fields["image"]] = reduced = _reduced(images.pixels(image)[::-1], most_bytes)
        fields["intrinsics"] = [
            value / (width // reduced.shape[1]) for value in fields["intrinsics"]
        ]
    return fields


def cameras(scene: bpy.types.Scene, arrays: dict[str, Array]) -> list[CameraFields]:
    found = sorted((obj for obj in scene.objects if obj.type == "CAMERA"), key=lambda obj: obj.name)
    shown = [(camera, image) for camera in found if (image := _background(camera))]
    if not shown:
        raise Refusal(
            "no camera has a background image. Add one under Camera Properties > Background Images."
        )
    described = []
    for camera, image in shown:
        was_loaded = image.has_data
        described.append(_described(camera, image, scene, arrays, MOST_BYTES / len(shown)))
        # Blender would keep every photograph that has been looked at in memory.
        if not was_loaded and image.source == "FILE":
            image.buffers_free()
    return described


def _rendered_world(world: bpy.types.World, folder: Path) -> Array:
    with scratch_data() as made, cycles_scene(made) as scene:
        data = bpy.data.cameras.new("HKTex world")
        scene.camera = bpy.data.objects.new("HKTex world", data)
        made += [scene.camera, data]
        data.type = "PANO"
        data.panorama_type = "EQUIRECTANGULAR"
        scene.camera.rotation_euler = (np.pi / 2, 0, -np.pi / 2)
        scene.collection.objects.link(scene.camera)
        scene.world = world
        scene.cycles.samples = 16
        scene.cycles.filter_width = 1.0
        scene.render.resolution_x = 512
        scene.render.resolution_y = 256
        scene.render.image_settings.file_format = "OPEN_EXR"
        scene.render.filepath = str(folder / "world.exr")
        scene.render.use_file_extension = False
        bpy.ops.render.render(write_still=True, scene=scene.name)
        made.append(bpy.data.images.load(scene.render.filepath))
        return images.pixels(made[-1])[::-1, :, :3]


def world_light(world: bpy.types.World | None, folder: Path) -> Array:
    """Return the (1, 1, 3) radiance of a plain world, or an equirectangular map of any other."""
    if world is None:
        raise Refusal("the scene has no world to light it. Add one, or set Lighting to Unlit.")
    if not has_nodes(world):
        return np.array(world.color, np.float32).reshape(1, 1, 3)
    output = next(iter(engine_outputs(world.node_tree)), None)
    node = output and origin(Place(output.inputs["Surface"])).socket.node
    if node and node.type == "BACKGROUND" and not any(socket.is_linked for socket in node.inputs):
        colour = np.array(node.inputs["Color"].default_value[:3], np.float32)
        return colour.reshape(1, 1, 3) * node.inputs["Strength"].default_value
    return _rendered_world(world, folder)


def posed(obj: bpy.types.Object, triangles: Triangles) -> dict[str, Array]:
    """Return the (F, 3, 3) positions and normals of the corners in the world, as the cameras see
    them.
    """
    mesh = obj.evaluated_get(bpy.context.evaluated_depsgraph_get()).data
    if topology_hash(mesh) != topology_hash(obj.data):
        raise Refusal("its modifiers add or remove faces. Apply them before fitting from views.")
    matrix = np.array(obj.matrix_world)
    positions = read(mesh.vertices, "co", np.float32, 3) @ matrix[:3, :3].T + matrix[:3, 3]
    normals = read(mesh.corner_normals, "vector", np.float32, 3) @ np.linalg.pinv(matrix[:3, :3])
    return {"positions": positions[triangles.faces], "normals": normals[triangles.corners]}


def finish(material: bpy.types.Material | None) -> dict[str, float]:
    """Return the gloss that the photographs are taken to show, from the material's fixed values."""
    shader = find_surface(material).shader if has_nodes(material) else None
    if shader is not None and shader.type != "BSDF_PRINCIPLED":
        return {"specular": 0.0}
    labels = {name: CHANNELS[name].socket for name in ("roughness", "metallic", "specular")}
    sockets = {name: shader.inputs[label] for name, label in labels.items()} if shader else {}
    return {
        name: socket.default_value for name, socket in sockets.items() if not is_fed(Place(socket))
    }
