"""Stored files must open to these values for ever: never regenerate them."""

from pathlib import Path

import numpy as np
import pytest

import hktex
from hktex.assets.baking import baked_glb
from hktex.gltf.document import Document
from hktex.gltf.kernel_meshes import read_kernel_meshes

GOLDEN = Path(__file__).resolve().parents[1] / "golden"


@pytest.mark.parametrize(("model", "tolerance"), [("local", 1e-4), ("spectral", 2e-3)])
def test_version_1_files_open_to_the_same_values(model, tolerance):
    """The mesh has flipped faces, a fin, a thin tube, a degenerate face and three components."""
    texture, expected = hktex.load(GOLDEN / f"{model}.hktex"), np.load(GOLDEN / f"{model}.npz")
    assert texture.model == model
    assert texture.channels == (("colour", 3), ("alpha", 1), ("roughness", 1))
    assert texture.header.constants == {"metallic": [0.25]}
    values = texture.sample_all(expected["faces"], expected["barycentrics"])
    assert values == pytest.approx(expected["values"], abs=tolerance)


def test_a_version_2_file_opens_to_the_same_values():
    """Its copies are mirrored, turned and sheared."""
    texture, expected = hktex.load(GOLDEN / "copies.hktex"), np.load(GOLDEN / "copies.npz")
    assert texture.header.copies == 54
    values = texture.sample_all(expected["faces"], expected["barycentrics"])
    assert values == pytest.approx(expected["values"], abs=1e-4)


def test_a_version_3_file_opens_to_the_same_values():
    """It has instances, a sheet, normals, a range and a basis."""
    texture, expected = hktex.load(GOLDEN / "whole.hktex"), np.load(GOLDEN / "whole.npz")
    points = expected["faces"], expected["barycentrics"]
    assert (texture.header.version, texture.header.sheets) == (3, 1)
    assert texture.sample_all(*points) == pytest.approx(expected["values"], abs=1e-4)
    assert texture.sample_normals(*points) == pytest.approx(expected["normals"], abs=1e-3)


@pytest.mark.parametrize("release", ["0.2", "0.3"])
def test_a_released_glb_opens_to_the_same_values(release):
    """It has a skin, a morph target, a cut-out, a tiled picture and kept images."""
    document = Document(GOLDEN / f"scene-{release}.glb")
    expected = np.load(GOLDEN / f"scene-{release}.npz")
    meshes = read_kernel_meshes(document)
    assert list(meshes) == [0, 1]
    for index, kernels in meshes.items():
        points = expected[f"faces {index}"], expected[f"barycentrics {index}"]
        values = kernels.texture.sample_all(*points)
        assert values == pytest.approx(expected[f"values {index}"], abs=1e-4)
    baked = Document(document.path, baked_glb(document, 64)).json
    for part in ("nodes", "skins", "cameras", "animations"):
        assert len(baked[part]) == len(document.json[part])
