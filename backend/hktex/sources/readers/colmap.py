"""The cameras of a COLMAP model, text or binary."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from hktex.errors import HKTexError
from hktex.sources.cameras import Camera
from hktex.sources.readers import text
from hktex.utils import atomic
from hktex.utils.malformed import Malformed


class LensModel(NamedTuple):
    number: int  # in binary files
    focal_lengths: int
    distortion_terms: int
    fisheye: bool = False


LENS_MODELS = {
    "SIMPLE_PINHOLE": LensModel(0, 1, 0),
    "PINHOLE": LensModel(1, 2, 0),
    "SIMPLE_RADIAL": LensModel(2, 1, 1),
    "RADIAL": LensModel(3, 1, 2),
    "OPENCV": LensModel(4, 2, 4),
    "OPENCV_FISHEYE": LensModel(5, 2, 4, fisheye=True),
    "FULL_OPENCV": LensModel(6, 2, 8),
    "SIMPLE_RADIAL_FISHEYE": LensModel(8, 1, 1, fisheye=True),
    "RADIAL_FISHEYE": LensModel(9, 1, 2, fisheye=True),
}
# Where a project folder keeps its model, most likely first.
_MODEL_FOLDERS = (
    ".",
    "sparse/0",
    "sparse",
    "0",
    "colmap/sparse/0",
    "dense/sparse",
    "dense/0/sparse",
)
# An image's 2D point: x, y and the number of its 3D point.
_POINT_BYTES = 24


class _Lens(NamedTuple):
    kind: str
    size: tuple[int, int]
    parameters: list[float]


class _Pose(NamedTuple):
    name: str
    lens: int
    numbers: list[float]  # w, x, y, z of the rotation into the camera, then the translation


def find_model(folder: Path) -> Path:
    for place in (folder / name for name in _MODEL_FOLDERS):
        if any(text.locate_file(place, name) for name in ("cameras.txt", "cameras.bin")):
            return place
    raise HKTexError(
        f'"{folder}" has no transforms.json, nor a cameras.txt or cameras.bin, even in sparse/0.'
    )


def _records(path: Path) -> list[str]:
    lines = (line.strip() for line in text.read_text(path).split("\n"))
    return [line for line in lines if line and not line.startswith("#")]


def _text_lenses(path: Path) -> Iterator[tuple[int, _Lens]]:
    for number, kind, width, height, *words in map(str.split, _records(path)):
        yield int(number), _Lens(kind, (int(width), int(height)), [float(word) for word in words])


def _text_poses(path: Path) -> Iterator[_Pose]:
    for line in _records(path):
        try:
            # An image's line ends in its name; the line of its points holds numbers alone.
            float(line.rsplit(None, 1)[-1])
        except ValueError:
            _, *numbers, lens, name = line.split(None, 9)
            yield _Pose(name, int(lens), [float(word) for word in numbers])


def _unsupported(number: int, kind: str) -> HKTexError:
    return HKTexError(
        f"COLMAP's camera {number} is of the unsupported kind {kind}. Undistort the images first."
    )


def _binary_lenses(path: Path) -> Iterator[tuple[int, _Lens]]:
    data = atomic.read_bytes(path)
    place = 8
    kinds = {model.number: kind for kind, model in LENS_MODELS.items()}
    for _ in range(struct.unpack_from("<Q", data)[0]):
        number, code, width, height = struct.unpack_from("<IiQQ", data, place)
        if code not in kinds:
            raise _unsupported(number, str(code))
        model = LENS_MODELS[kinds[code]]
        count = model.focal_lengths + 2 + model.distortion_terms
        parameters = struct.unpack_from(f"<{count}d", data, place + 24)
        place += 24 + 8 * count
        yield number, _Lens(kinds[code], (width, height), list(parameters))


def _binary_poses(path: Path) -> Iterator[_Pose]:
    data = atomic.read_bytes(path)
    place = 8
    for _ in range(struct.unpack_from("<Q", data)[0]):
        _, *numbers, lens = struct.unpack_from("<I7dI", data, place)
        end = data.find(b"\0", place + 64)
        if end < 0:
            raise Malformed("its list of images is cut short")
        yield _Pose(data[place + 64 : end].decode("utf-8", "surrogateescape"), lens, numbers)
        place = end + 9 + _POINT_BYTES * struct.unpack_from("<Q", data, end + 1)[0]


def _camera(pose: _Pose, lenses: dict[int, _Lens]) -> Camera:
    if pose.lens not in lenses:
        raise Malformed(f'the image "{pose.name}" has camera {pose.lens}, which is not listed')
    kind, size, numbers = lenses[pose.lens]
    if kind not in LENS_MODELS:
        raise _unsupported(pose.lens, kind)
    _, focals, terms, fisheye = LENS_MODELS[kind]
    if len(numbers) != focals + 2 + terms:
        raise Malformed(
            f"camera {pose.lens} has {len(numbers)} parameters, which does not suit {kind}"
        )
    w, x, y, z, *shift = pose.numbers
    to_world = np.eye(4)
    to_world[:3, :3] = Rotation.from_quat([x, y, z, w]).as_matrix().T
    to_world[:3, 3] = -to_world[:3, :3] @ shift
    focal = numbers[0], numbers[focals - 1]
    centre = numbers[focals], numbers[focals + 1]
    return Camera(pose.name, to_world, size, focal, centre, tuple(numbers[focals + 2 :]), fisheye)


def read_cameras(folder: Path) -> list[Camera]:
    if path := text.locate_file(folder, "cameras.txt"):
        lenses = dict(_text_lenses(path))
        poses = list(_text_poses(text.find_file(path, "images.txt", "file")))
    else:
        path = text.find_file(folder / "cameras.bin", "cameras.bin", "file")
        lenses = dict(_binary_lenses(path))
        poses = sorted(_binary_poses(text.find_file(path, "images.bin", "file")))
    return [_camera(pose, lenses) for pose in poses]
