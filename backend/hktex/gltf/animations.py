"""Copy an animation, with the keys and the digits that make no difference left out."""

from typing import Any

import numpy as np

from hktex.gltf.compression import to_binary_steps, unfiltered
from hktex.gltf.document import Document, at
from hktex.gltf.writer import GlbWriter, PoolKey
from hktex.utils.arrays import Array, unit
from hktex.utils.malformed import Malformed

# The most by which a component of a quaternion, a morph weight, and a scale against the least of
# its values may be off. In a view of 1,024 pixels, each moves a vertex by a tenth of one at most.
ROTATION_TOLERANCE = 5e-5
WEIGHT_TOLERANCE = 2e-4
SCALE_TOLERANCE = 1e-4
ROTATION_BITS = 15
# Samplers share their times, so a sampler thins its keys only if it can keep under this part.
MOST_KEPT = 0.6
MOST_PASSES = 40
# A slerp takes the shorter arc, so keys that were not neighbours stay well within half a turn.
MOST_TURN = np.radians(100)
# Rounding could send a step of half a turn, whose cosine is under this, the other way round.
HALF_TURN_COSINE = 1e-3
MOST_STRIDE = 256  # that meshopt takes
Json = dict[str, Any]


def _between(times: Array, values: Array, kept: Array, is_rotation: bool) -> Array:
    """Return the (n, width) values that the keys `kept` give at all (n,) times."""
    segments = (np.searchsorted(kept, np.arange(len(times)), "right") - 1).clip(0, len(kept) - 2)
    starts, ends = kept[segments], kept[segments + 1]
    shares = ((times - times[starts]) / np.maximum(times[ends] - times[starts], 1e-30))[:, None]
    first, last = values[starts], values[ends]
    if not is_rotation:
        return first + shares * (last - first)
    # This is a slerp, along the shorter arc.
    cosines = np.einsum("nc,nc->n", first, last)[:, None]
    angles = np.arccos(np.abs(cosines).clip(0, 1)) + 1e-9
    last = np.where(cosines < 0, -last, last)
    mixed = unit(first * np.sin((1 - shares) * angles) + last * np.sin(shares * angles))
    return np.where(np.einsum("nc,nc->n", mixed, values)[:, None] < 0, -mixed, mixed)


def _step_cosines(rotations: Array) -> Array:
    """Return the (n - 1,) cosines of half the turns between (n, 4) unit quaternions."""
    return np.abs(np.einsum("nc,nc->n", rotations[:-1], rotations[1:])).clip(0, 1)


def _keys_within_a_turn(rotations: Array) -> Array:
    """Return keys between which (n, 4) rotations travel at most MOST_TURN, or are neighbours."""
    turned = np.r_[0, np.cumsum(2 * np.arccos(_step_cosines(rotations)))]
    kept = [0]
    while kept[-1] < len(rotations) - 1:
        furthest = int(np.searchsorted(turned, turned[kept[-1]] + MOST_TURN, "right")) - 1
        kept.append(max(furthest, kept[-1] + 1))
    return np.array(kept)


def _linear_keys(times: Array, values: Array, tolerance: float, is_rotation: bool) -> Array:
    """Return the keys between which the others lie within a tolerance, by Douglas and Peucker."""
    kept = _keys_within_a_turn(values) if is_rotation else np.array([0, len(times) - 1])
    for _ in range(MOST_PASSES):
        errors = np.abs(_between(times, values, kept, is_rotation) - values).max(1)
        errors[kept] = 0
        if not errors.max() > tolerance:
            return kept
        worst = np.maximum.reduceat(errors, kept[:-1]).repeat(np.diff(kept))
        kept = np.union1d(kept, np.flatnonzero((errors[:-1] == worst) & (worst > tolerance)))
        if len(kept) > MOST_KEPT * len(times):
            break
    return np.arange(len(times))


def _step_keys(values: Array) -> Array:
    """Return the keys at which (n, width) values change, and the last, which gives the length."""
    changes = np.flatnonzero((values[1:] != values[:-1]).any(1)) + 1
    return np.union1d(changes, [0, len(values) - 1])


def _tolerance(path: str, values: Array, length_tolerance: float) -> float:
    if path == "translation":
        return length_tolerance
    if path == "scale":
        return SCALE_TOLERANCE * float(np.abs(values[values != 0]).min(initial=1))
    return ROTATION_TOLERANCE if path == "rotation" else WEIGHT_TOLERANCE


def _write_rotations(writer: GlbWriter, rotations: Array, given: Array) -> int:
    """Store (n, 4) unit quaternions rounded, or else as they were `given`."""
    import meshopt

    if (_step_cosines(rotations) < HALF_TURN_COSINE).any():
        return writer.other_accessor(given.astype("<f4"))
    codes = meshopt.encode_filter_quat(rotations.astype(np.float32), 8, ROTATION_BITS)
    whole = unfiltered(codes, "QUATERNION").view("<i2")
    place = writer.pooled(whole, PoolKey("other", 8, "QUATERNION"), codes)
    return writer.describe(whole, True, **place)


def _write_thinned(
    document: Document, writer: GlbWriter, sampler: Json, path: str, length_tolerance: float
) -> None:
    times = document.accessor(sampler["input"]).astype("<f4")
    given = document.accessor(sampler["output"]).astype(float)
    if len(times) == 0 or len(given) % len(times) or not np.isfinite(given).all():
        raise Malformed("an animation's values do not match its times, or are not finite")
    # A key has a row for each morph target.
    values = given.reshape(len(times), -1)
    is_rotation = path == "rotation"
    values = unit(values) if is_rotation else values
    tolerance = _tolerance(path, values, length_tolerance)
    if sampler.get("interpolation") == "STEP":
        kept = _step_keys(values)
    elif len(times) > 2:
        kept = _linear_keys(times[:, 0].astype(float), values, tolerance, is_rotation)
    else:
        kept = np.arange(len(times))
    sampler["input"] = writer.other_accessor(times[kept], with_bounds=True)
    if is_rotation:
        sampler["output"] = _write_rotations(writer, values[kept], given[kept])
        return
    rounded = to_binary_steps(values[kept], 2 * tolerance)
    # In rows of whole keys, meshopt predicts each weight from its own last value.
    stride = rounded[0].nbytes if rounded[0].nbytes <= MOST_STRIDE else 4
    place = writer.pooled(rounded.reshape(-1, stride // 4), PoolKey("other", stride))
    sampler["output"] = writer.describe(rounded.reshape(-1, given.shape[1]), **place)


def copy_animation(
    document: Document, writer: GlbWriter, animation: Json, tolerances: dict[int, float] | None
) -> None:
    """Point an animation's samplers at the writer's copies of their keys.

    `tolerances` say how far each node's translation may be off. Without them, nothing is changed.
    Nor is a spline, or what a pointer animates, whose type and precision are not ours to choose.
    """
    for number, sampler in enumerate(animation["samplers"]):
        targets = [one["target"] for one in animation["channels"] if one["sampler"] == number]
        paths = {target.get("path") for target in targets}
        is_known = len(paths) == 1 and paths <= {"translation", "rotation", "scale", "weights"}
        if tolerances is not None and is_known and sampler.get("interpolation") != "CUBICSPLINE":
            length = min(tolerances.get(at(target, "node"), 0.0) for target in targets)
            _write_thinned(document, writer, sampler, paths.pop(), length)
        else:
            for key in ("input", "output"):
                normalised = bool(document.entry("accessors", sampler[key]).get("normalized"))
                stored = np.ascontiguousarray(document.stored(sampler[key]))
                sampler[key] = writer.other_accessor(stored, normalised, with_bounds=key == "input")
        if sampler.get("interpolation") == "LINEAR":
            del sampler["interpolation"]
