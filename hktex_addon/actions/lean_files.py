"""Save a file without its data images, and make them again wherever it is opened or linked."""

import bpy

from ..common import Refusal, about
from ..export.modifiers import users_of
from ..preview import data_image, families, kernel_group, store, wiring
from ..protocol import RequestFields
from ..runner.jobs import Request, run_job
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


def _can_be_rebuilt(mesh: bpy.types.Mesh) -> bool:
    """Return whether the mesh, as it is about to be saved, still gives its data image."""
    # In any other mode, the faces that will be saved are not yet the mesh's own.
    is_at_rest = all(obj.mode == "OBJECT" for obj in users_of(mesh))
    return _is_lean(mesh) and not mesh.library and is_at_rest and store.is_intact(mesh)


def leave_out() -> None:
    """Swap the data images that can be rebuilt for placeholders, and make the others last."""
    if not any(map(_is_lean, bpy.data.meshes)) and not data_image.any_placeholder():
        return
    spared, needed = set(), set()
    for mesh in (mesh for mesh in bpy.data.meshes if mesh.users):
        own = {mesh[store.KEY].get("reader")} if _can_be_rebuilt(mesh) else set()
        spared |= own
        needed |= _readers(mesh) - own
    for reader in needed:
        data_image.keep(data_image.node_of(reader))
    for reader in spared - needed:
        node = data_image.node_of(reader)
        if node and not node.id_data.library and not data_image.is_missing(node):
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
    is_editable = not (node.id_data.library or mesh.library or mesh.override_library or obj.library)
    if is_editable and not mesh.is_editmode and store.is_intact(mesh):
        return (yield from files.rebuild(obj, bool(mesh[store.KEY].get("tiered"))))
    # The nodes must stay as they are, so only their image is filled.
    with about(obj.name):
        arrays = store.kept_triangles(mesh) or store.fitted_triangles(mesh)._asdict()
        wanted = store.info(mesh)["shader"]
        fields: RequestFields = {"name": "The stored texture", "prefer_embedded": False}
        fields["kept_shader"] = wanted
        arrays |= store.kept_panels(mesh)
        answer = yield from run_job(
            "preview", Request(fields, arrays, store.payload(mesh)), obj.name
        )
        made = answer.fields["shader"]
        if all(made.get(key) == wanted.get(key) for key in _ADDRESSING):
            data_image.fill(node, answer.arrays["texels"], made["width"])
        if data_image.is_missing(node):
            where = f'its library "{mesh.library.name}"' if mesh.library else "it"
            raise Refusal(f"{where} is outdated. Open that file in Object Mode, and save it again.")
    return []
