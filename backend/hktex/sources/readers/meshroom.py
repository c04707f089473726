"""The cameras of Meshroom's cameras.sfm, which is JSON with its numbers in strings."""

from typing import Any

import numpy as np

from hktex.errors import HKTexError
from hktex.sources.cameras import FROM_OPENGL, Camera

# From this version of the file on, the principal point is relative to the image's centre, and
# Meshroom's meshes are turned half around x against their cameras.
CENTRED_VERSION = [1, 2, 1]
# The place of each of a lens model's terms among OpenCV's.
_TERMS = {
    "pinhole": (),
    "none": (),
    "radial1": (0,),
    "radialk1": (0,),
    "radial3": (0, 1, 4),
    "radialk3": (0, 1, 4),
    "brown": (0, 1, 4, 2, 3),
    "fisheye4": (0, 1, 2, 3),
    "fisheye": (0, 1, 2, 3),
}


def _camera(name: str, lens: dict[str, Any], pose: dict[str, Any], is_centred: bool) -> Camera:
    kind = lens.get("distortionType", lens["type"]) if lens["type"] == "pinhole" else lens["type"]
    if kind not in _TERMS or lens.get("undistortionType", "none") != "none":
        raise HKTexError(f'The camera "{name}" is of the unsupported kind {kind}. Use radial3.')
    size = np.array([int(lens["width"]), int(lens["height"])])
    if "pxFocalLength" in lens:
        focal = np.array(lens["pxFocalLength"], float) * [1, 1]
    else:
        # AliceVision lays the sensor's width along the picture's, also where that is upright.
        per_millimetre = size[0] / float(lens["sensorWidth"])
        focal = float(lens["focalLength"]) * per_millimetre * np.ones(2)
        if abs(float(lens.get("pixelRatio", 1)) - 1) > 1e-3:
            raise HKTexError(f'The camera "{name}" has pixels that are not square.')
    x, y = np.array(lens["principalPoint"], float) + size / 2 * is_centred
    distortion = np.zeros(5)
    distortion[list(_TERMS[kind])] = np.array(lens.get("distortionParams") or [], float)
    to_world = np.eye(4)
    # Stored column by column, as the rotation into the camera.
    to_world[:3, :3] = np.array(pose["rotation"], float).reshape(3, 3)
    to_world[:3, 3] = np.array(pose["center"], float)
    return Camera(
        name,
        FROM_OPENGL @ to_world if is_centred else to_world,
        (int(size[0]), int(size[1])),
        (focal[0], focal[1]),
        (x, y),
        tuple(distortion),
        kind.startswith("fisheye"),
    )


def read_cameras(root: dict[str, Any]) -> list[Camera]:
    """Return the cameras that Meshroom has placed, each named by the path of its picture."""
    is_centred = [int(part) for part in root["version"]] >= CENTRED_VERSION
    lenses = {lens["intrinsicId"]: lens for lens in root["intrinsics"]}
    poses = {entry["poseId"]: entry["pose"]["transform"] for entry in root.get("poses", ())}
    if root.get("rigs"):
        raise HKTexError("Meshroom's camera rigs are not supported. Reconstruct without a rig.")
    if not poses:
        raise HKTexError("This .sfm file has no poses. Take cameras.sfm from StructureFromMotion.")
    return [
        _camera(view["path"], lenses[view["intrinsicId"]], poses[view["poseId"]], is_centred)
        for view in root["views"]
        if view.get("poseId") in poses
    ]
