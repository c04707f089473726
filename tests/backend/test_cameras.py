"""Camera files as COLMAP and nerfstudio leave them."""

import numpy as np
import pytest
import shapes
from PIL import Image

import hktex


@pytest.mark.parametrize("place", [".", "sparse", "sparse/0", "sparse/0/cameras.bin"])
def test_a_binary_colmap_model_is_found_from_its_project(tmp_path, place):
    (view,) = hktex.read_views(shapes.colmap_binary(tmp_path) / place)
    camera = view.camera
    assert (camera.size, camera.focal, camera.distortion) == ((16, 12), (20, 20), (0.01,))
    assert camera.position == pytest.approx([0.5, 0.5, 3])


def test_scaled_pictures_scale_their_camera_and_their_mask(tmp_path):
    folder = shapes.colmap_binary(tmp_path)
    (folder / "images").rename(folder / "images_2")
    Image.new("RGB", (8, 6)).save(folder / "images_2" / "a b.png")
    (folder / "masks").mkdir()
    Image.fromarray(np.tile(np.arange(16) < 4, (12, 1))).save(folder / "masks" / "a b.png")
    (view,) = hktex.read_views(folder, masks=folder / "masks")
    assert (view.camera.size, view.camera.focal, view.camera.centre) == ((8, 6), (10, 10), (4, 3))
    assert view.mask[0].tolist() == [True] * 2 + [False] * 6


def test_nerfstudios_list_of_distortion_terms(tmp_path):
    Image.new("RGB", (16, 12)).save(tmp_path / "a.png")
    frame = {"file_path": "a", "transform_matrix": np.eye(4).tolist()}
    root = {"fl_x": 20, "distortion_params": [1, 2, 3, 0, 5, 6], "frames": [frame]}
    (view,) = hktex.read_views(shapes.write_json(tmp_path / "transforms.json", root))
    assert view.camera.distortion == (1, 2, 5, 6, 3)


def test_a_folder_without_cameras_says_what_was_looked_for(tmp_path):
    with pytest.raises(hktex.HKTexError, match="sparse/0"):
        hktex.read_views(tmp_path)
