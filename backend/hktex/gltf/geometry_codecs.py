"""Compress a primitive with Draco or meshopt, and return it as a reader will get it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from hktex.gltf.compression import as_meshopt_decodes, draco_arrays, to_binary_steps, unfiltered
from hktex.gltf.primitives import (
    Primitive,
    QuantisationGrid,
    least_corners,
    non_degenerate_faces,
    rotated,
)
from hktex.utils.arrays import Array, row_numbers, unit

# The attributes that Draco quantises itself: DracoPy's argument, and Draco's number for the kind.
_DRACO_KINDS = {"NORMAL": ("normals", 1), "TEXCOORD_0": ("tex_coord", 3)}
MORPH_RANK = "_MORPH_RANK"  # an attribute that only keeps vertices apart
TANGENT_STEP = 2.0**-11  # the coarsest at which glTF still takes a tangent to be of length 1


class Precision(NamedTuple):
    """This is how finely one primitive is stored."""

    grid: QuantisationGrid
    normal_bits: int = 10  # for each of two octahedral coordinates
    uv_step: float = 2.0**-14


class Packed(NamedTuple):
    """This is a primitive after its codec, with where its corners came from."""

    primitive: Primitive
    corners: Array  # (F, 3) each corner as 3 x face + corner in the primitive that was given


def _in_order(primitive: Primitive) -> Packed:
    return Packed(primitive, np.arange(primitive.faces.size).reshape(-1, 3))


def _matching_corners(ours: Array, theirs: Array) -> Array | None:
    """Match two sets of (F, 3) faces of numbered vertices, whatever their order and first corners.

    Return each corner of `theirs` as 3 x face + corner in `ours`, if the faces are the same.
    """
    if len(ours) != len(theirs):
        return None
    our_keys, their_keys = (rotated(faces, least_corners(faces)) for faces in (ours, theirs))
    our_order = np.lexsort(our_keys.T)
    their_order = np.lexsort(their_keys.T)
    if not np.array_equal(our_keys[our_order], their_keys[their_order]):
        return None
    faces = our_order[np.argsort(their_order)]
    turns = least_corners(ours)[faces] - least_corners(theirs)
    return 3 * faces[:, None] + (np.arange(3) + turns) % 3


def _corner_values(primitive: Primitive, corners: Array) -> Array:
    """Return the (n, 3, width) attributes of corners, each given as 3 x face + corner."""
    vertices = primitive.faces.ravel()[corners]
    names = sorted(primitive.attributes.keys() - {"POSITION"})
    columns = [primitive.attributes[name][vertices].astype(float) for name in names]
    return np.concatenate([np.zeros((*corners.shape, 0)), *columns], 2)


def _tell_coincident_faces_apart(
    source: Primitive, decoded: Primitive, places: Array, corners: Array
) -> None:
    """Match again, by their other attributes, the faces that have the same three places.

    `places` numbers the decoded faces' corners, (F, 3). `corners` is changed in place.
    """
    turns = least_corners(places)
    groups = row_numbers(list(rotated(places, turns).T))
    coincident = np.flatnonzero(np.bincount(groups)[groups] > 1)
    coincident = coincident[np.argsort(groups[coincident], kind="stable")]
    starts = np.flatnonzero(np.diff(groups[coincident], prepend=-1))
    for faces in np.split(coincident, starts)[1:]:
        candidates = rotated(corners[faces], turns[faces])
        own_corners = rotated(3 * faces[:, None] + np.arange(3), turns[faces])
        differences = _corner_values(decoded, own_corners)[:, None] - _corner_values(
            source, candidates
        )
        chosen = linear_sum_assignment(np.nan_to_num(np.abs(differences)).sum((2, 3)))[1]
        corners[faces] = rotated(candidates[chosen], -turns[faces])


def _with_rounded_floats(
    primitive: Primitive, precision: Precision, skipped: str = ""
) -> Primitive:
    """Round the UV sets, but for a `skipped` one, and the tangents."""
    attributes = dict(primitive.attributes)
    for name, values in attributes.items():
        if name.startswith("TEXCOORD") and name != skipped:
            attributes[name] = to_binary_steps(values, precision.uv_step)
        elif name == "TANGENT":
            directions = unit(np.nan_to_num(values[:, :3]))
            directions[~directions.any(1), 0] = 1
            signs = np.where(values[:, 3:] < 0, -1, 1)
            attributes[name] = to_binary_steps(np.hstack([directions, signs]), TANGENT_STEP)
    return replace(primitive, attributes=attributes)


def _through_draco(primitive: Primitive, precision: Precision, keeps_order: bool) -> Primitive:
    """Return the primitive as Draco's decoder will give it, without its morph targets."""
    import DracoPy

    attributes = primitive.attributes
    own = {name: kind for name, kind in _DRACO_KINDS.items() if name in attributes}
    others = [name for name in attributes if name not in (*own, "POSITION")]
    uv_span = max(float(np.ptp(attributes.get("TEXCOORD_0", [[0]]), axis=0).max()), 1e-9)
    generic = {number: np.ascontiguousarray(attributes[name]) for number, name in enumerate(others)}
    data = DracoPy.encode(
        primitive.positions,
        primitive.faces.astype(np.uint32),
        quantization_bits=precision.grid.bits,
        quantization_range=precision.grid.side,
        quantization_origin=precision.grid.origin.tolist(),
        compression_level=10,
        preserve_order=keeps_order,
        normal_quantization_bits=precision.normal_bits,
        tex_coord_quantization_bits=int(
            np.clip(np.ceil(np.log2(uv_span / precision.uv_step)), 4, 24)
        ),
        generic_attributes=generic or None,
        **{argument: attributes[name].astype(float) for name, (argument, _) in own.items()},
    )
    kinds = {one["attribute_type"]: one["unique_id"] for one in DracoPy.decode(data).attributes}
    ids = {"POSITION": kinds[0]} | {name: kinds[kind] for name, (_, kind) in own.items()}
    ids |= {name: number for number, name in enumerate(others)}
    indices, arrays = draco_arrays(data)
    decoded = {name: arrays[number].astype(attributes[name].dtype) for name, number in ids.items()}
    return Primitive(indices.reshape(-1, 3).astype(np.int64), decoded, draco=(data, ids))


def _traced(source: Primitive, decoded: Primitive, corners: Array | None) -> Packed | None:
    """Carry the morph targets over. Return None if a decoded vertex would need two of them."""
    if corners is None:
        return None
    old_vertices = source.faces.ravel()[corners]
    rows = np.zeros(len(decoded.positions), np.int64)
    rows[decoded.faces] = old_vertices
    if "NORMAL" in source.attributes:
        normals = source.attributes["NORMAL"][old_vertices], decoded.corner_normals()
        if np.einsum("fcd,fcd->fc", *normals).min() < 0.99:
            return None
    if source.targets and not np.array_equal(rows[decoded.faces], old_vertices):
        return None
    return Packed(replace(decoded, targets=source.taken(rows, decoded.faces).targets), corners)


def _with_morph_ranks(primitive: Primitive) -> Primitive:
    """Number the vertices that differ in their morph targets alone, which Draco would merge."""
    if not primitive.targets:
        return primitive
    groups = row_numbers(
        [column for values in primitive.attributes.values() for column in values.T]
    )
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), np.int64)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    if not 0 < ranks.max() < 256:
        return primitive
    extra = {MORPH_RANK: ranks[:, None].astype(np.uint8)}
    return replace(primitive, attributes=primitive.attributes | extra)


def with_draco(primitive: Primitive, precision: Precision, keeps_order: bool) -> Packed:
    """Compress a quantised primitive with Draco.

    Draco's better method reorders the triangles. It is used unless `keeps_order`, or unless the
    result cannot be traced back to the primitive. If nothing comes back whole, it is left plain.
    """
    primitive = _with_rounded_floats(primitive, precision, skipped="TEXCOORD_0")
    if len(non_degenerate_faces(replace(primitive, targets=[]), with_repeats=True)) == 0:
        # Draco refuses a mesh without any area.
        return _in_order(primitive)
    primitive = _with_morph_ranks(primitive)
    if not keeps_order:
        decoded = _through_draco(primitive, precision, keeps_order=False)
        codes = precision.grid.codes(np.concatenate([primitive.positions, decoded.positions]))
        ours, theirs = np.split(row_numbers(list(codes.T)), [len(primitive.positions)])
        corners = _matching_corners(ours[primitive.faces], theirs[decoded.faces])
        if corners is not None:
            _tell_coincident_faces_apart(primitive, decoded, theirs[decoded.faces], corners)
        if packed := _traced(primitive, decoded, corners):
            return packed
    decoded = _through_draco(primitive, precision, keeps_order=True)
    is_whole = decoded.faces.shape == primitive.faces.shape
    packed = _traced(primitive, decoded, _in_order(primitive).corners if is_whole else None)
    return packed or _in_order(primitive)


def octahedral_normals(codes: Array) -> Array:
    """Return the (V, 3) signed integers that meshopt's octahedral filter makes of its codes."""
    plain = unfiltered(codes, "OCTAHEDRAL")
    return plain.view(f"<i{plain.shape[1] // 4}")[:, :3]


def with_meshopt(primitive: Primitive, precision: Precision, keeps_order: bool) -> Packed:
    """Order and round a primitive, whose grid must be binary, for meshopt."""
    import meshopt

    primitive = _with_rounded_floats(primitive, precision)
    indices = primitive.faces.ravel().astype(np.uint32)
    indices, new_places, used = meshopt.reorder_mesh(indices, not keeps_order, True)
    rows = np.argsort(new_places, kind="stable")[:used]
    faces = as_meshopt_decodes(indices).reshape(-1, 3).astype(np.int64)
    corners = _matching_corners(primitive.faces, rows[faces])
    if corners is None:
        return _in_order(primitive)
    ordered = primitive.taken(rows, faces)
    codes = {}
    if "NORMAL" in ordered.attributes:
        stride = 4 if precision.normal_bits <= 8 else 8
        normals = np.pad(ordered.attributes["NORMAL"], ((0, 0), (0, 1))).astype(np.float32)
        codes["NORMAL"] = meshopt.encode_filter_oct(normals, stride, precision.normal_bits)
        ordered.attributes["NORMAL"] = unit(octahedral_normals(codes["NORMAL"]).astype(np.float32))
    return Packed(replace(ordered, meshopt=codes), corners)


def without_codec(primitive: Primitive, precision: Precision, keeps_order: bool) -> Packed:
    """Round a primitive, whose grid must be binary, so that gzip finds something to save."""
    return _in_order(_with_rounded_floats(primitive, precision))


CODECS = {"draco": with_draco, "meshopt": with_meshopt, "none": without_codec}
