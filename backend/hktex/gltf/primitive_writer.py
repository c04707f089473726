"""Write a primitive's arrays into a GLB, in the form that its codec has given them."""

import hashlib
from typing import Any

import numpy as np

from hktex.gltf.compression import DRACO
from hktex.gltf.geometry_codecs import octahedral_normals
from hktex.gltf.primitives import Primitive
from hktex.gltf.writer import (
    INDEX_DATA,
    VERTEX_DATA,
    GlbWriter,
    PoolKey,
    component_type,
    narrow_indices,
)
from hktex.utils.arrays import Array

# A morph target that moves less than this part of the vertices lists only those.
SPARSE_SHARE = 0.4
Json = dict[str, Any]


def _is_normalised(name: str, values: Array) -> bool:
    return values.dtype.kind != "f" and not name.startswith("JOINTS")


def _pooled_attribute(writer: GlbWriter, name: str, values: Array, use: str) -> int:
    row_bytes = values.shape[1] * values.itemsize
    key = PoolKey(f"{use} {name}", row_bytes + -row_bytes % 4, target=VERTEX_DATA)
    place = writer.pooled(values, key)
    return writer.describe(values, _is_normalised(name, values), name == "POSITION", **place)


def _target_accessor(writer: GlbWriter, name: str, changes: Array) -> int:
    changes = changes.astype("<f4")
    rows = np.flatnonzero(changes.any(1))
    if len(rows) > SPARSE_SHARE * len(changes):
        return _pooled_attribute(writer, name, changes, "target")
    if len(rows) == 0:
        return writer.describe(changes, with_bounds=name == "POSITION")
    indices = narrow_indices(rows)[:, None]
    index_key = PoolKey("sparse", indices.itemsize, mode="INDICES")
    sparse = {
        "count": len(rows),
        "indices": writer.pooled(indices, index_key) | {"componentType": component_type(indices)},
        "values": writer.pooled(changes[rows], PoolKey(f"sparse {name}", changes[0].nbytes)),
    }
    return writer.describe(changes, with_bounds=name == "POSITION", sparse=sparse)


def _draco_members(writer: GlbWriter, primitive: Primitive) -> Json:
    assert primitive.draco is not None
    data, ids = primitive.draco
    view = writer.view(data)
    if view not in writer.draco_accessors:
        attributes = {
            name: writer.describe(values, _is_normalised(name, values), name == "POSITION")
            for name, values in primitive.attributes.items()
        }
        indices = writer.describe(narrow_indices(primitive.faces.reshape(-1, 1)))
        writer.draco_accessors[view] = attributes, indices
    attributes, indices = writer.draco_accessors[view]
    extensions = {DRACO: {"bufferView": view, "attributes": ids}}
    return {"attributes": dict(attributes), "indices": indices, "extensions": extensions}


def _meshopt_members(writer: GlbWriter, primitive: Primitive, codes: dict[str, Array]) -> Json:
    attributes = {}
    for name, values in primitive.attributes.items():
        if name in codes:
            whole = octahedral_normals(codes[name])
            key = PoolKey(name, 4 * whole.itemsize, "OCTAHEDRAL", target=VERTEX_DATA)
            attributes[name] = writer.describe(
                whole, True, **writer.pooled(whole, key, codes[name])
            )
            writer.require("KHR_mesh_quantization")
        else:
            attributes[name] = _pooled_attribute(writer, name, values, "vertex")
    indices = narrow_indices(primitive.faces.reshape(-1, 1))
    # The codec of triangles starts afresh with each view, so only equal ones share a pool.
    use = hashlib.sha256(indices.tobytes()).hexdigest()
    key = PoolKey(use, indices.itemsize, mode="TRIANGLES", target=INDEX_DATA)
    return {
        "attributes": attributes,
        "indices": writer.describe(indices, **writer.pooled(indices, key)),
    }


def _plain_members(writer: GlbWriter, primitive: Primitive) -> Json:
    attributes = {
        name: writer.accessor(values, _is_normalised(name, values), name == "POSITION")
        for name, values in primitive.attributes.items()
    }
    return {"attributes": attributes, "indices": writer.accessor(primitive.faces.ravel())}


def write_primitive(writer: GlbWriter, primitive: Primitive, entry: Json) -> None:
    """Let a primitive's JSON hold these arrays."""
    if primitive.draco is not None:
        members = _draco_members(writer, primitive)
        members["extensions"] = entry.get("extensions", {}) | members["extensions"]
    elif primitive.meshopt is not None:
        members = _meshopt_members(writer, primitive, primitive.meshopt)
    else:
        members = _plain_members(writer, primitive)
    entry.pop("mode", None)
    entry |= members
    if primitive.targets:
        entry["targets"] = [
            {name: _target_accessor(writer, name, changes) for name, changes in target.items()}
            for target in primitive.targets
        ]
