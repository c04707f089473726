"""Save a file without its data images, and make them again wherever it is opened or linked."""

import bpy

from ..common import Refusal, about
from ..preview import data_image, families, kernel_group, store, wiring
from ..runner.jobs import run_job
from ..runner.process import Task
from . import files

# What must be the same for a table to suit a node group that cannot be rebuilt.
_ADDRESSING = ("depth", "first_node", "node_stride", "packing", "first_cell", "width", "height")
_left_out: list[tuple[bpy.types.Node, bpy.types.Image]] = []


def _readers(mesh: bpy.types.Mesh) -> set[bpy.types.NodeTree]:
    """Return a mesh's own reader group, and those of the materials that came with other meshes."""
    stand_ins = [material for material in mesh.materials if material and store.KEY in material]
    previews = [material[store.KEY].get(families.PREVIEW) or material for material in stand_ins]
    found = {
        kernel_group.reader_of(node.node_tree)
        for preview in previews
        for node in wiring.kernel_nodes(preview)
    }
    return set(filter(None, {*found, mesh.get(store.KEY, {}).get("reader")}))


def _is_lean(mesh: bpy.types.Mesh) -> bool:
    stored = mesh.get(store.KEY, {})
    return bool(stored.get("leave_out_image")) and stored["version"] <= store.VERSION


def leave_out() -> None:
    lean = [mesh for mesh in bpy.data.meshes if _is_lean(mesh) and not mesh.library]
    if not lean:
        return
    # An image that could not be rebuilt, or that another mesh relies on, is saved after all.
    needed = set()
    for mesh in bpy.data.meshes:
        if not mesh.users:
            continue
        readers = _readers(mesh)
        if mesh in lean and store.is_intact(mesh):
            readers = readers - {mesh[store.KEY].get("reader")}
        needed |= readers
    for reader in {mesh[store.KEY].get("reader") for mesh in lean} - needed:
        if (node := data_image.node_of(reader)) and not data_image.is_missing(node):
            _left_out.append((node, node.image))
            node.image = data_image.placeholder()


def put_back() -> None:
    while _left_out:
        node, image = _left_out.pop()
        placeholder, node.image = node.image, image
        bpy.data.images.remove(placeholder)


def lacking() -> list[bpy.types.Object]:
    """Return an object of each mesh whose data image was left out."""
    owners = {
        obj.data: obj for obj in bpy.data.objects if obj.type == "MESH" and _is_lean(obj.data)
    }
    nodes = {obj: data_image.node_of(mesh[store.KEY].get("reader")) for mesh, obj in owners.items()}
    return [obj for obj, node in nodes.items() if node and data_image.is_missing(node)]


def restore(obj: bpy.types.Object) -> Task[list[str]]:
    mesh = obj.data
    node = data_image.node_of(mesh[store.KEY].get("reader"))
    if node is None or not data_image.is_missing(node):
        return []
    if not node.id_data.library:
        return (yield from files.rebuild(obj, bool(mesh[store.KEY].get("tiered"))))
    with about(obj.name):
        request = files.stored_request(
            obj,
            store.fitted_triangles(mesh),
            {"name": "The stored texture", "prefer_embedded": False},
        )
        answer = yield from run_job("preview", request, obj.name)
        made = answer.fields["shader"]
        wanted = store.info(mesh)["shader"]
        if all(made.get(key) == wanted.get(key) for key in _ADDRESSING):
            data_image.fill(node, answer.arrays["texels"], made["width"])
        if data_image.is_missing(node):
            raise Refusal(
                f'its library "{node.id_data.library.name}" is outdated. '
                "Open that file, and save it again."
            )
    return []
