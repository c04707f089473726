"""Pictures with their cameras, from a NeRF transforms.json, COLMAP or Meshroom."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hktex.errors import HKTexError
from hktex.sources.cameras import FROM_OPENGL, Camera, View
from hktex.sources.readers import colmap, meshroom, text
from hktex.sources.readers.images import plain_image_size, read_image
from hktex.sources.readers.stored_views import StoredView, check_shape
from hktex.utils.malformed import PARSING_ERRORS, clause

# Pictures with more than this between them stay in their files.
PIXELS_IN_MEMORY = 100e6
_SUFFIXES = ("", ".png", ".jpg", ".jpeg", ".exr", ".webp")
# Where COLMAP's users keep the pictures, largest first.
_IMAGE_FOLDERS = ("images", "images_2", "images_4", "images_8")


def _find(folders: list[Path], names: list[str], kind: str) -> Path:
    for folder in folders:
        for name in names:
            if found := text.locate_file(folder, name):
                return found
    raise HKTexError(f'The {kind} "{text.readings(names[0])[0]}" is missing from "{folders[0]}".')


def _size_of(path: Path) -> tuple[int, int]:
    if size := plain_image_size(path):
        return size
    height, width, _ = read_image(path).shape
    return width, height


def _view(camera: Camera, path: Path, mask_path: Path | None) -> StoredView:
    numbers = np.r_[camera.to_world.ravel(), camera.focal, camera.centre, camera.distortion]
    if (
        not np.isfinite(numbers).all()
        or min(camera.focal) <= 0
        or np.linalg.det(camera.to_world[:3, :3]) == 0
    ):
        raise HKTexError(f'The camera "{camera.name}" has an invalid pose or focal length.')
    size = _size_of(path)
    check_shape(size, path, camera.size)
    srgb = plain_image_size(path) is not None or read_image(path).dtype.kind != "f"
    return StoredView(camera.resized(size), None, srgb, None, path, mask_path)


def _mask_path(masks: Path | None, name: str) -> Path | None:
    return masks and _find([masks], [name + ".png", name.rpartition(".")[0] + ".png", name], "mask")


def _nerf_view(
    frame: dict[str, Any], folder: Path, images: Path | None, masks: Path | None
) -> View:
    name = frame["file_path"]
    places = [images] if images else [folder, *(folder / scaled for scaled in _IMAGE_FOLDERS)]
    path = _find(places, [name + suffix for suffix in _SUFFIXES], "image")
    width = round(frame.get("w") or _size_of(path)[0])
    height = round(frame.get("h") or _size_of(path)[1])
    focal_x = frame["fl_x"] if "fl_x" in frame else width / 2 / np.tan(frame["camera_angle_x"] / 2)
    focal_y = frame.get("fl_y") or (
        height / 2 / np.tan(frame["camera_angle_y"] / 2) if "camera_angle_y" in frame else focal_x
    )
    kind = frame.get("camera_model", "OPENCV")
    if kind not in colmap.LENS_MODELS:
        raise HKTexError(f'The camera "{name}" is of the unsupported kind {kind}.')
    fisheye = colmap.LENS_MODELS[kind].fisheye or frame.get("is_fisheye", False)
    terms = ("k1", "k2", "k3", "k4") if fisheye else ("k1", "k2", "p1", "p2", "k3")
    to_world = np.eye(4)
    to_world[:3] = np.array(frame["transform_matrix"], float)[:3]
    centre = float(frame.get("cx", width / 2)), float(frame.get("cy", height / 2))
    listed = dict(
        zip(("k1", "k2", "k3", "k4", "p1", "p2"), frame.get("distortion_params", ()), strict=False)
    )
    distortion = tuple(float(listed.get(term, frame.get(term, 0))) for term in terms)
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
    return _view(camera, path, mask)


def _colmap_views(project: Path, images: Path | None, masks: Path | None) -> list[View]:
    folder = colmap.find_model(project)
    parents = (folder, *folder.resolve().parents[:3])
    places = [parent / name for name in _IMAGE_FOLDERS for parent in parents] + [folder, project]
    places = [images] if images else [place for place in places if place.is_dir()]
    views: list[View] = []
    for camera in colmap.read_cameras(folder):
        path = _find(places, [camera.name], "image")
        views.append(_view(camera, path, _mask_path(masks, camera.name)))
    return views


def _meshroom_views(path: Path, images: Path | None, masks: Path | None) -> list[View]:
    """Read the views of a cameras.sfm.

    The file names its pictures by their whole paths, on the computer that made it.
    """
    parents = path.resolve().parents[:5]
    near = [parent / name for parent in parents for name in (".", "images")]
    views: list[View] = []
    for camera in meshroom.read_cameras(json.loads(text.read_text(path))):
        found = _find([images] if images else near, [camera.name], "image")
        views.append(_view(replace(camera, name=found.name), found, _mask_path(masks, found.name)))
    return views


def read_views(
    path: str | Path, images: Path | None = None, masks: Path | None = None
) -> list[View]:
    """Read cameras and their pictures.

    `path` is a transforms.json, a folder with one, a COLMAP model or project, or a cameras.sfm.
    """
    path = Path(path)
    if not path.exists():
        raise HKTexError(f'The cameras "{path}" do not exist.')
    # NeRF's synthetic scenes split their cameras, and hold the test's pictures back.
    inside = (path / name for name in ("transforms.json", "transforms_train.json"))
    path = next((file for file in inside if file.exists()), path)
    try:
        if path.suffix.lower() == ".json":
            root = json.loads(text.read_text(path))
            views = [
                _nerf_view({**root, **frame}, path.parent, images, masks)
                for frame in root["frames"]
            ]
        elif path.suffix.lower() == ".sfm":
            views = _meshroom_views(path, images, masks)
        else:
            views = _colmap_views(path if path.is_dir() else path.parent, images, masks)
        if sum(np.prod(view.camera.size, dtype=float) for view in views) <= PIXELS_IN_MEMORY:
            views = [view.loaded() for view in views]
    except PARSING_ERRORS as error:
        raise HKTexError(f'Cannot read the cameras in "{path}": {clause(error)}.') from error
    except MemoryError as error:
        raise HKTexError(f'The pictures of "{path}" need more memory than there is.') from error
    if not views:
        raise HKTexError(f'"{path}" lists no images.')
    return views
