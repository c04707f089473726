"""These tests run in real Chromium, against the built package."""

import sys
from pathlib import Path

import browser
import pytest

import hktex

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "backend"))


@pytest.fixture(scope="session")
def stage():
    with browser.stage() as opened:
        yield opened


@pytest.fixture(scope="session")
def pair(tmp_path_factory):
    import scenes

    folder = tmp_path_factory.mktemp("asset")
    source = scenes.whole_scene(folder / "source.glb")
    (folder / "out.glb").write_bytes(hktex.convert(source, images="never").data)
    return source, folder / "out.glb"
