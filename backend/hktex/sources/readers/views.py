"""Pictures with their cameras, from a NeRF transforms.json or a COLMAP text model."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from hktex.errors import HKTexError
from hktex.sources.cameras import FROM_OPENGL, Camera, View
from hktex.sources.lookup import full_scale
from hktex.sources.readers import text
from hktex.sources.readers.images import read_image
from hktex.utils.arrays import Array

_SUFFIXES = ("", ".png", ".jpg", ".jpeg", ".exr")
# Per COLMAP model: how many focal lengths come first, how many distortion terms, and if it is a
# fisheye.
_COLMAP_MODELS = {
    "SIMPLE_PINHOLE": (1, 0, False),
    "PINHOLE": (2, 0, False),
    "SIMPLE_RADIAL": (1, 1, False),
    "RADIAL": (1, 2, False),
    "OPENCV": (2, 4, False),
    "FULL_OPENCV": (2, 8, False),
    "SIMPLE_RADIAL_FISHEYE": (1, 1, True),
    "RADIAL_FISHEYE": (1, 2, True),
    "OPENCV_FISHEYE": (2, 4, True),
}


def _find(folders: list[Path], names: list[str], kind: str) -> Path:
    for folder in folders:
        for name in names:
            if found := text.locate_file(folder, name):
                return found
    raise HKTexError(f'The {kind} "{text.readings(names[0])[0]}" is missing from "{folders[0]}".')


def _check_size(image: Array, path: Path, size: tuple[int, int]) -> None:
    if image.shape[1::-1] != size:
        raise HKTexError(
            f'"{path}" is {image.shape[1]} x {image.shape[0]}, but its camera is {size[0]} x '
            f"{size[1]}."
        )


def _view(camera: Camera, image: Array, path: Path, mask_path: Path | None) -> View:
    numbers = np.r_[camera.to_world.ravel(), camera.focal, camera.centre, camera.distortion]
    if (
        not np.isfinite(numbers).all()
        or min(camera.focal) <= 0
        or np.linalg.det(camera.to_world[:3, :3]) == 0
    ):
        raise HKTexError(f'The camera "{camera.name}" has an invalid pose or focal length.')
    _check_size(image, path, camera.size)
    mask = None
    if mask_path is not None:
        pixels = read_image(mask_path)
        _check_size(pixels, mask_path, camera.size)
        mask = (pixels[..., :3].max(2) > 0) & (pixels[..., 3] > full_scale(pixels) / 2)
    return View(camera, image, image.dtype.kind != "f", mask)


def _mask_path(masks: Path | None, name: str) -> Path | None:
    return masks and _find([masks], [name + ".png", name.rpartition(".")[0] + ".png", name], "mask")


def _nerf_view(
    frame: dict[str, Any], folder: Path, images: Path | None, masks: Path | None
) -> View:
    name = frame["file_path"]
    path = _find([images or folder], [name + suffix for suffix in _SUFFIXES], "image")
    image = read_image(path)
    width = round(frame.get("w") or image.shape[1])
    height = round(frame.get("h") or image.shape[0])
    focal_x = frame["fl_x"] if "fl_x" in frame else width / 2 / np.tan(frame["camera_angle_x"] / 2)
    focal_y = frame.get("fl_y") or (
        height / 2 / np.tan(frame["camera_angle_y"] / 2) if "camera_angle_y" in frame else focal_x
    )
    kind = frame.get("camera_model", "OPENCV")
    if kind not in _COLMAP_MODELS:
        raise HKTexError(f'The camera "{name}" is of the unsupported kind {kind}.')
    fisheye = _COLMAP_MODELS[kind][2] or frame.get("is_fisheye", False)
    terms = ("k1", "k2", "k3", "k4") if fisheye else ("k1", "k2", "p1", "p2", "k3")
    to_world = np.eye(4)
    to_world[:3] = np.array(frame["transform_matrix"], float)[:3]
    centre = float(frame.get("cx", width / 2)), float(frame.get("cy", height / 2))
    distortion = tuple(float(frame.get(term, 0)) for term in terms)
    camera = Camera(
        name,
        to_world @ FROM_OPENGL,
        (width, height),
        (float(focal_x), float(focal_y)),
        centre,
        distortion,
        fisheye,
    )
    mask = (
        _find([folder], [frame["mask_path"]], "mask")
        if "mask_path" in frame
        else _mask_path(masks, path.name)
    )
    return _view(camera, image, path, mask)


def _records(path: Path) -> list[str]:
    return [
        line.strip()
        for line in text.read_text(path).split("\n")
        if line.strip() and not line.lstrip().startswith("#")
    ]


def _is_pose(line: str) -> bool:
    """An image's own line ends in its name; the line after it holds numbers alone."""
    try:
        float(line.rsplit(None, 1)[-1])
    except ValueError:
        return True
    return False


def _colmap_views(folder: Path, images: Path | None, masks: Path | None) -> list[View]:
    if (folder / "cameras.bin").exists() and not (folder / "cameras.txt").exists():
        raise HKTexError(
            f'"{folder}" is a binary COLMAP model. Convert it: colmap model_converter '
            "--output_type TXT"
        )
    lenses = {
        words[0]: words[1:]
        for words in map(str.split, _records(_find([folder], ["cameras.txt"], "file")))
    }
    places = (
        [images]
        if images
        else [parent / "images" for parent in (folder, *folder.resolve().parents[:2])] + [folder]
    )
    views = []
    for line in filter(_is_pose, _records(_find([folder], ["images.txt"], "file"))):
        _, *pose, lens, name = line.split(None, 9)
        kind, width, height, *words = lenses[lens]
        if kind not in _COLMAP_MODELS:
            raise HKTexError(
                f"COLMAP's camera {lens} is of the unsupported kind {kind}. Undistort the "
                "images first."
            )
        (focals, terms, fisheye) = _COLMAP_MODELS[kind]
        numbers = [float(word) for word in words]
        if len(numbers) != focals + 2 + terms:
            raise HKTexError(
                f"COLMAP's camera {lens} has {len(numbers)} parameters, which does not suit {kind}."
            )
        w, x, y, z, *shift = map(float, pose)
        to_camera = np.eye(4)
        to_camera[:3, :3] = Rotation.from_quat([x, y, z, w]).as_matrix()
        to_camera[:3, 3] = shift
        focal = (numbers[0], numbers[focals - 1])
        centre = (numbers[focals], numbers[focals + 1])
        camera = Camera(
            name,
            np.linalg.inv(to_camera),
            (int(width), int(height)),
            focal,
            centre,
            tuple(numbers[focals + 2 :]),
            fisheye,
        )
        path = _find(places, [name], "image")
        views.append(_view(camera, read_image(path), path, _mask_path(masks, name)))
    return views


def read_views(
    path: str | Path, images: Path | None = None, masks: Path | None = None
) -> list[View]:
    """`path` is a transforms.json, or a folder with one or with COLMAP's cameras.txt and
    images.txt.
    """
    path = Path(path)
    if not path.exists():
        raise HKTexError(f'The cameras "{path}" do not exist.')
    path = path / "transforms.json" if (path / "transforms.json").exists() else path
    try:
        if path.suffix.lower() == ".json":
            root = json.loads(text.read_text(path))
            views = [
                _nerf_view({**root, **frame}, path.parent, images, masks)
                for frame in root["frames"]
            ]
        else:
            views = _colmap_views(path if path.is_dir() else path.parent, images, masks)
    except (ValueError, LookupError, TypeError) as error:
        raise HKTexError(f'Cannot read the cameras in "{path}": {error!r}.') from error
    if not views:
        raise HKTexError(f'"{path}" lists no images.')
    return views
