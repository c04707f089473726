"""The page of `hktex view`, served and as a file."""

import io
import json
import subprocess
import sys
import urllib.error
import urllib.request

import numpy as np
import pytest
import scenes
from browser import WEB
from PIL import Image

from hktex.cli.main import main


def opened(stage, url, offline=False):
    page = stage.browser.new_context(
        offline=offline, viewport={"width": 640, "height": 400}
    ).new_page()
    problems = []
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.goto(url)
    page.wait_for_selector("body[data-state]")
    assert (page.get_attribute("body", "data-state"), page.get_by_role("alert").count()) == (
        "ready",
        0,
    )
    return page, problems


def shot(page):
    return np.asarray(Image.open(io.BytesIO(page.screenshot())))[:340, 260:].astype(int)


def test_one_file_works_offline_and_keeps_names_as_text(stage, pair, tmp_path):
    model = tmp_path / "<b>&model.glb"
    model.write_bytes(pair[1].read_bytes())
    assert main(["view", str(model), str(pair[0]), "--html", str(tmp_path / "page.html")]) == 0
    page, problems = opened(stage, (tmp_path / "page.html").as_uri(), offline=True)
    assert page.title() == page.inner_text("h1") == model.name
    assert page.get_by_label("Animation").locator("option").all_inner_texts() == [
        "None",
        scenes.SCRIPT,
    ]
    assert page.evaluate("window.hacked") is None
    pictures = [shot(page)]
    for change in (
        lambda: page.get_by_label("Show").select_option("Normal"),
        lambda: page.get_by_label("Show").select_option("Kernels"),
        lambda: page.get_by_role("slider").fill("1"),
        lambda: page.get_by_label("Animation").select_option(index=1),
    ):
        change()
        page.evaluate(
            "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"
        )
        pictures.append(shot(page))
        assert np.abs(pictures[-1] - pictures[-2]).mean() > 0.02
    page.close()
    assert problems == []


def test_a_texture_is_served_to_this_machine_alone(stage):
    words = [
        sys.executable,
        "-m",
        "hktex",
        "view",
        WEB.parent / "tests/golden/whole.hktex",
        "--json",
    ]
    with subprocess.Popen(words, stdout=subprocess.PIPE) as server:
        try:
            url = json.loads(server.stdout.readline())["url"]
            assert url.startswith("http://127.0.0.1:")
            page, problems = opened(stage, url)
            assert shot(page).std() > 10
            page.close()
            assert problems == []
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            for request in (
                urllib.request.Request(url, headers={"Host": "elsewhere.example"}),
                url + "other",
            ):
                with pytest.raises(urllib.error.HTTPError):
                    direct.open(request)
        finally:
            server.terminate()


def test_it_fits_a_phone(stage, pair, tmp_path):
    assert main(["view", str(pair[1]), "--html", str(tmp_path / "page.html")]) == 0
    page = stage.browser.new_page(viewport={"width": 320, "height": 640})
    page.goto((tmp_path / "page.html").as_uri())
    page.wait_for_selector("body[data-state=ready]")
    panel = page.locator("aside").bounding_box()
    pixels = np.asarray(Image.open(io.BytesIO(page.screenshot())))[80:, :, :3].astype(int)
    page.close()
    assert panel["height"] < 60 and panel["x"] + panel["width"] < 320
    columns = np.flatnonzero((np.abs(pixels - pixels[0, 0]) > 20).any((0, 2)))
    assert 0 < columns[0] < 80 and 240 < columns[-1] < 319


def test_the_example_page_shows_the_kernels(stage, pair):
    pixels = stage.visit(f"examples/three/index.html?model={stage.url(pair[1])}")
    assert len(np.unique(pixels.reshape(-1, 3), axis=0)) > 1000


def test_the_viewer_flies_to_the_worst_place(stage, pair, tmp_path):
    assert main(["view", str(pair[1]), str(pair[0]), "--html", str(tmp_path / "page.html")]) == 0
    page, problems = opened(stage, (tmp_path / "page.html").as_uri(), offline=True)
    before = shot(page)
    page.get_by_label("Go to").select_option(index=1)
    page.wait_for_timeout(1500)
    assert np.abs(shot(page) - before).mean() > 5
    assert not problems
