"""The triangles of a glTF scene, unposed, in the order of its nodes and their primitives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hktex.gltf.document import Document, at
from hktex.utils.arrays import Array, unit
from hktex.utils.limits import MAX_TRIANGLES, check_limit
from hktex.utils.malformed import Malformed

TRIANGLES = 4  # glTF's numbers for the modes of primitives
STRIP = 5
FAN = 6
_INSTANCES = "extensions.EXT_mesh_gpu_instancing.attributes"
# The members of a node's transform, and their values when left out.
_TRANSFORM = {"translation": (0, 0, 0), "rotation": (0, 0, 0, 1), "scale": (1, 1, 1)}


class Part(NamedTuple):
    """A part is one primitive of one node, with all its instances."""

    attributes: dict[str, int]
    material: int | None
    rows: Array  # those of the attributes that it uses
    faces: Array  # (n, 3) into `rows`
    matrices: Array  # (instances, 4, 4)
    node_matrix: Array  # by which release 0.1 placed it, once
    mesh: int
    node: dict[str, Any] = {}
    targets: Sequence[dict[str, int]] = ()
    first_face: int = 0  # among its mesh's triangles
    node_index: int = -1

    @property
    def face_count(self) -> int:
        return len(self.faces) * len(self.matrices)


def _composed(translation: Array, rotation: Array, scale: Array) -> Array:
    """Return the (n, 4, 4) matrices from n rows of each."""
    x, y, z, w = (rotation / np.linalg.norm(rotation, axis=1, keepdims=True)).T
    cross = np.moveaxis(np.array([[0 * x, -z, y], [z, 0 * x, -x], [-y, x, 0 * x]]), 2, 0)
    matrices = np.tile(np.eye(4), (len(w), 1, 1))
    turns = np.eye(3) + 2 * w[:, None, None] * cross + 2 * cross @ cross
    matrices[:, :3, :3] = turns * scale[:, None]
    matrices[:, :3, 3] = translation
    return matrices


def _local_matrix(node: dict[str, Any]) -> Array:
    if "matrix" in node:
        return np.array(node["matrix"], float).reshape(4, 4).T
    return _composed(*(np.array([node.get(*member)], float) for member in _TRANSFORM.items()))[0]


def _world_matrices(document: Document, roots: list[int]) -> dict[int, Array]:
    """Return each node's (4, 4) matrix, with parents before their children."""
    matrices: dict[int, Array] = {}
    pending = [(index, np.eye(4)) for index in reversed(roots)]
    while pending:
        index, parent = pending.pop()
        node = document.entry("nodes", index)
        if index in matrices:
            raise Malformed(f"node {index} has two parents")
        matrices[index] = parent @ _local_matrix(node)
        pending += [(child, matrices[index]) for child in reversed(node.get("children", []))]
    return matrices


def _bind_matrix(document: Document, index: int, world: dict[int, Array]) -> Array:
    """Return the (4, 4) matrix of a skinned mesh at rest.

    A skinned mesh ignores its node. Unposed, it goes where its topmost joint puts it.
    """
    skin = document.entry("skins", index)
    places = {joint: place for place, joint in enumerate(skin["joints"])}
    top = next((node for node in world if node in places), None)
    if top is None:
        return np.eye(4)
    if "inverseBindMatrices" not in skin:
        return world[top]
    inverse = document.accessor(skin["inverseBindMatrices"])[places[top]]
    return world[top] @ inverse.reshape(4, 4).T


def _instance_count(document: Document, node: dict[str, Any]) -> int:
    return min(map(document.count, at(node, _INSTANCES, {}).values()), default=1)


def _instance_matrices(document: Document, node: dict[str, Any]) -> Array:
    given = at(node, _INSTANCES, {})
    count = _instance_count(document, node)
    members = [
        document.accessor(given[name.upper()])[:count]
        if name.upper() in given
        else [default] * count
        for name, default in _TRANSFORM.items()
    ]
    return _composed(*(np.array(member, float) for member in members))


def _triangles(indices: Array, mode: int) -> Array:
    if mode == TRIANGLES:
        return indices[: len(indices) // 3 * 3].reshape(-1, 3)
    step = np.arange(max(len(indices) - 2, 0))
    if mode == FAN:
        return indices[np.stack([step + 1, step + 2, 0 * step], 1)]
    return indices[np.stack([step, step + 1 + step % 2, step + 2 - step % 2], 1)]


def surfaces_of(document: Document, mesh: int) -> list[dict[str, Any]]:
    return [
        primitive
        for primitive in document.entry("meshes", mesh)["primitives"]
        if primitive.get("mode", TRIANGLES) in (TRIANGLES, STRIP, FAN)
        and "POSITION" in primitive["attributes"]
        and triangle_count(document, primitive) > 0
    ]


def triangle_count(document: Document, primitive: dict[str, Any]) -> int:
    corners = document.claimed_count(primitive.get("indices", primitive["attributes"]["POSITION"]))
    return corners // 3 if primitive.get("mode", TRIANGLES) == TRIANGLES else corners - 2


def rows_and_faces(document: Document, primitive: dict[str, Any]) -> tuple[Array, Array]:
    """Return the (V,) rows of the attributes that a primitive uses, and its (F, 3) faces among
    those.

    Primitives may share one large accessor, so each takes only the vertices that it uses.
    """
    mode = primitive.get("mode", TRIANGLES)
    if "indices" not in primitive:
        rows = np.arange(document.count(primitive["attributes"]["POSITION"]))
        return rows, _triangles(rows, mode)
    indices = document.accessor(primitive["indices"])[:, 0]
    if indices.dtype.kind != "u":
        raise Malformed("a primitive's indices are not unsigned integers")
    rows, corners = np.unique(indices, return_inverse=True)
    return rows.astype(np.int64), _triangles(corners, mode)


def read_parts(document: Document) -> list[Part]:
    root, world = document.json, {}
    placed = [({"mesh": index}, np.eye(4)) for index in range(len(root.get("meshes", [])))]
    if root.get("scenes"):
        world = _world_matrices(
            document, document.entry("scenes", root.get("scene", 0)).get("nodes", [])
        )
        placed = [(root["nodes"][index], matrix) for index, matrix in world.items()]
    placed = [(node, matrix) for node, matrix in placed if "mesh" in node]
    indices = {id(root["nodes"][index]): index for index in world}
    surfaces = {mesh: surfaces_of(document, mesh) for mesh in {node["mesh"] for node, _ in placed}}
    counts = {
        mesh: sum(triangle_count(document, primitive) for primitive in primitives)
        for mesh, primitives in surfaces.items()
    }
    totals = [counts[node["mesh"]] * _instance_count(document, node) for node, _ in placed]
    check_limit(sum(totals), MAX_TRIANGLES, "triangles")

    arrays = {mesh: [rows_and_faces(document, one) for one in surfaces[mesh]] for mesh in surfaces}
    parts = []
    for (node, node_matrix), total in zip(placed, totals, strict=True):
        if total == 0:
            continue
        matrix = _bind_matrix(document, node["skin"], world) if "skin" in node else node_matrix
        matrices = matrix @ _instance_matrices(document, node)
        first_face = 0
        for primitive, (rows, faces) in zip(
            surfaces[node["mesh"]], arrays[node["mesh"]], strict=True
        ):
            part = Part(
                attributes=primitive["attributes"],
                material=primitive.get("material"),
                rows=rows,
                faces=faces,
                matrices=matrices,
                node_matrix=node_matrix,
                mesh=node["mesh"],
                node=node,
                targets=primitive.get("targets", ()),
                first_face=first_face,
                node_index=indices.get(id(node), -1),
            )
            parts.append(part)
            first_face += len(faces)
    return parts


def placed_triangles(document: Document, parts: list[Part]) -> tuple[Array, Array]:
    """Return the vertices and the faces of all the parts' instances."""
    vertices, faces, start = [], [], 0
    for part in parts:
        local = document.accessor(part.attributes["POSITION"], part.rows)
        placed = local @ part.matrices[:, :3, :3].transpose(0, 2, 1) + part.matrices[:, None, :3, 3]
        starts = start + len(local) * np.arange(len(placed))
        vertices.append(placed.reshape(-1, 3))
        faces.append((part.faces + starts[:, None, None]).reshape(-1, 3))
        start += len(vertices[-1])
    return np.concatenate(vertices), np.concatenate(faces)


def placed_normals(document: Document, parts: list[Part]) -> Array | None:
    """Return the normals at the vertices of `placed_triangles`, and zero where a part has none."""
    if not any("NORMAL" in part.attributes for part in parts):
        return None
    normals = []
    for part in parts:
        local = np.zeros((len(part.rows), 3))
        if "NORMAL" in part.attributes:
            local = document.accessor(part.attributes["NORMAL"], part.rows)
        inverses = np.linalg.pinv(np.nan_to_num(part.matrices[:, :3, :3]))
        normals.append(unit(local @ inverses).reshape(-1, 3))
    return np.concatenate(normals)


def placed_tangents(document: Document, part: Part) -> Array:
    """Return the (n, 3, 4) file's tangents at the corners of a part's faces."""
    local = document.accessor(part.attributes["TANGENT"], part.rows)
    linear = part.matrices[:, :3, :3]
    directions = unit(local[:, :3] @ linear.transpose(0, 2, 1))
    signs = np.where(local[:, 3] * np.linalg.det(linear)[:, None] < 0, -1, 1)
    return np.dstack([directions, signs])[:, part.faces].reshape(-1, 3, 4)


def materials_of(entry: dict[str, Any]) -> list[int]:
    """Return the indices of a primitive's material and of those of its variants."""
    holders = entry, *at(entry, "extensions.KHR_materials_variants.mappings", ())
    return [holder["material"] for holder in holders if "material" in holder]


def scene_matrices(document: Document) -> dict[int, Array]:
    """Return the (4, 4) world matrix of each node of the scene."""
    if not document.json.get("scenes"):
        return {}
    roots = document.entry("scenes", document.json.get("scene", 0)).get("nodes", [])
    return _world_matrices(document, roots)


def parent_scales(document: Document) -> dict[int, float]:
    """Return, for each node of the scene, the world's length of a unit of its translation."""
    world = scene_matrices(document)
    scales = dict.fromkeys(world, 1.0)
    for index, matrix in world.items():
        largest = float(np.linalg.norm(matrix[:3, :3], axis=0).max())
        scales |= dict.fromkeys(document.entry("nodes", index).get("children", []), largest)
    return scales


def skeleton_spans(document: Document) -> list[float]:
    """Return the diagonal around the joints of each skin, where they are not all in one place."""
    world = scene_matrices(document)
    spans = []
    for skin in document.json.get("skins", []):
        if places := [world[joint][:3, 3] for joint in skin["joints"] if joint in world]:
            spans.append(float(np.linalg.norm(np.ptp(places, axis=0))))
    return [span for span in spans if span > 0]
