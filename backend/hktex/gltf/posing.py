"""A glTF scene at a moment of one of its animations: nodes, morph targets and skins."""

from typing import Any

import numpy as np

from hktex.gltf.document import Document, at
from hktex.gltf.scene import Part, read_parts, scene_matrices
from hktex.utils.arrays import Array, unit

Json = dict[str, Any]


def _value_at(document: Document, sampler: Json, time: float, is_rotation: bool) -> Array:
    """Return a sampler's value. A spline is followed from key to key in a straight line."""
    times = document.accessor(sampler["input"])[:, 0]
    values = document.accessor(sampler["output"]).astype(float)
    kind = sampler.get("interpolation", "LINEAR")
    values = values.reshape(len(times), 3 if kind == "CUBICSPLINE" else 1, -1)
    values = values[:, values.shape[1] // 2]
    place = np.interp(time, times, np.arange(len(times)))
    first, last = values[int(place)], values[min(int(place) + 1, len(times) - 1)]
    share = 0.0 if kind == "STEP" else place % 1
    if not is_rotation:
        return first + share * (last - first)
    # This is a slerp, along the shorter arc.
    first, last = unit(np.array([first, last]))
    cosine = first @ last
    angle = np.arccos(min(abs(cosine), 1)) + 1e-9
    return (
        np.sin((1 - share) * angle) * first + np.sin(share * angle) * np.copysign(1, cosine) * last
    )


def at_moment(document: Document, clip: int, share: float) -> Document:
    """Return a view of a document whose nodes stand as they do at a share of an animation."""
    animation = document.entry("animations", clip)
    samplers = animation["samplers"]
    duration = max((document.accessor(one["input"]).max() for one in samplers), default=0)
    nodes = [dict(node) for node in document.json.get("nodes", ())]
    for channel in animation["channels"]:
        node, path = at(channel, "target.node"), at(channel, "target.path")
        if node is not None and path in ("translation", "rotation", "scale", "weights"):
            sampler = samplers[channel["sampler"]]
            nodes[node][path] = _value_at(document, sampler, share * duration, path == "rotation")
    return document.with_json(document.json | {"nodes": nodes})


def _morphed(document: Document, part: Part, name: str) -> Array:
    """Return a part's (V, 3) positions or normals under its morph weights. Missing normals are 0."""
    if name not in part.attributes:
        return np.zeros((len(part.rows), 3))
    values = document.accessor(part.attributes[name], part.rows).astype(float)
    weights = part.node.get("weights", document.entry("meshes", part.mesh).get("weights", ()))
    for weight, target in zip(weights, part.targets, strict=False):
        if weight and name in target:
            values += weight * document.accessor(target[name], part.rows)
    return values


def _skin_matrices(document: Document, part: Part, world: dict[int, Array]) -> Array:
    """Return the (V, 4, 4) matrices of a skinned part's vertices."""
    skin = document.entry("skins", part.node["skin"])
    joints = np.array([world.get(joint, np.eye(4)) for joint in skin["joints"]])
    if "inverseBindMatrices" in skin:
        inverses = document.accessor(skin["inverseBindMatrices"])[: len(joints)]
        joints = joints @ inverses.reshape(-1, 4, 4).transpose(0, 2, 1)
    matrices = np.zeros((len(part.rows), 4, 4))
    for name in (name for name in part.attributes if name.startswith("JOINTS")):
        numbers = document.accessor(part.attributes[name], part.rows).astype(int)
        weights = document.accessor(part.attributes["WEIGHTS" + name[6:]], part.rows)
        for column in range(numbers.shape[1]):
            matrices += weights[:, column, None, None] * joints.take(
                numbers[:, column], 0, mode="clip"
            )
    return matrices / np.maximum(matrices[:, 3:, 3:], 1e-12)


def posed_triangles(document: Document) -> tuple[Array, Array, Array]:
    """Return the scene's (V, 3) vertices, (F, 3) faces and (V, 3) normals, morphed and skinned.

    The triangles are those of `placed_triangles`. A normal is zero where its part has none.
    """
    world = scene_matrices(document)
    vertices, faces, normals, start = [], [], [], 0
    for part in read_parts(document):
        is_skinned = "skin" in part.node and "JOINTS_0" in part.attributes
        matrices = (
            _skin_matrices(document, part, world)[None] if is_skinned else part.matrices[:, None]
        )
        linear = matrices[..., :3, :3]
        placed = (linear @ _morphed(document, part, "POSITION")[..., None])[..., 0]
        placed = np.broadcast_to(
            placed + matrices[..., :3, 3], (len(part.matrices), len(part.rows), 3)
        )
        # The cofactors turn normals, and exist for a matrix that has no inverse too.
        cofactors = np.cross(np.roll(linear, -1, -2), np.roll(linear, -2, -2))
        cofactors *= np.where(np.linalg.det(linear) < 0, -1, 1)[..., None, None]
        turned = (cofactors @ _morphed(document, part, "NORMAL")[..., None])[..., 0]
        vertices.append(placed.reshape(-1, 3))
        normals.append(np.broadcast_to(turned, placed.shape).reshape(-1, 3))
        starts = start + len(part.rows) * np.arange(len(placed))
        faces.append((part.faces + starts[:, None, None]).reshape(-1, 3))
        start += len(vertices[-1])
    return np.concatenate(vertices), np.concatenate(faces), unit(np.concatenate(normals))


def moving_nodes(document: Document) -> set[int]:
    """Return the nodes that an animation moves or morphs, those beneath them, and the skinned ones."""
    channels = [one for clip in document.json.get("animations", ()) for one in clip["channels"]]
    pending = [node for one in channels if (node := at(one, "target.node")) is not None]
    found = set()
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += document.entry("nodes", node).get("children", ())
    nodes = enumerate(document.json.get("nodes", ()))
    return found | {index for index, node in nodes if "skin" in node}
