"""Imports run one way, and the two halves stay apart."""

import ast
import graphlib
import json
import re
import runpy
import sys
import tomllib
from pathlib import Path

import rivals_page

import hktex
from hktex.channels import CHANNELS
from hktex.fitting.settings import DECLARED

ROOT = Path(__file__).resolve().parents[2]
PACKAGE = ROOT / "backend" / "hktex"
LAYERS = [
    "errors",
    "notes",
    "progress",
    "utils",
    "channels",
    "surface",
    "sources",
    "kernels",
    "shading",
    "codec",
    "texture",
    "gltf",
    "models",
    "look",
    "fitting",
    "export",
    "assets",
    "rendering",
    "photos",
    "api",
    "viewer",
    "jobs",
    "cli",
    "__main__",
    "__init__",
]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def modules():
    return {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }


def test_every_module_imports_only_the_layers_before_its_own():
    assert {name.split(".")[1] for name in modules()} == set(LAYERS)
    assert len(list(PACKAGE.glob("*.py"))) <= 8
    for module, path in modules().items():
        used = {name.split(".")[1] for name in imports_of(path) if name.startswith("hktex.")}
        allowed = LAYERS[: LAYERS.index(module.split(".")[1]) + 1]
        # The released method Texture.to_mitsuba reaches up, and only when it is called.
        excused = {"rendering"} if module == "hktex.texture" else {"__version__"}
        assert used <= {*allowed, *excused}, module


def test_no_modules_import_each_other():
    known = {name.removesuffix(".__init__"): path for name, path in modules().items()}
    graph = {
        module: {
            name if name in known else name.rpartition(".")[0]
            for name in imports_of(path)
            if name.startswith("hktex.") and name != "hktex.__version__"
        }
        for module, path in known.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(known)


def test_both_halves_have_the_same_protocol_and_channels():
    addon = ROOT / "hktex_addon"
    assert (addon / "protocol.py").read_bytes() == (PACKAGE / "utils/protocol.py").read_bytes()
    assert (addon / "runner/exits.py").read_bytes() == (PACKAGE / "utils/exits.py").read_bytes()
    theirs = runpy.run_path(str(addon / "channels.py"))["CHANNELS"].values()
    assert [(row.name, row.width, row.encoding, row.default, row.column) for row in theirs] == [
        (row.name, row.width, row.encoding, row.default, row.gltf.first_column if row.gltf else 0)
        for row in CHANNELS.values()
    ]


def test_the_manual_lists_every_setting_as_it_is_declared():
    manual = (ROOT / "docs" / "settings.md").read_text("utf-8")
    rows = re.findall(r"^\| `(\w+)` \| (.*?) \| (.*) \|$", manual, re.M)
    assert [
        (name, json.loads(default.split(",")[0]), meaning) for name, default, meaning in rows
    ] == [
        (name, declared.default, declared.metadata["meaning"])
        for name, (_, declared) in DECLARED.items()
    ]


def test_the_addon_imports_only_what_blender_ships_and_the_backend_never_blender():
    addon, backend = (
        {name.split(".")[0] for path in (ROOT / half).rglob("*.py") for name in imports_of(path)}
        for half in ("hktex_addon", "backend")
    )
    assert addon - sys.stdlib_module_names <= {"bpy", "mathutils", "numpy", "io_scene_gltf2"}
    assert "numba" in backend
    assert not backend & {"bpy", "bmesh", "mathutils", "hktex_addon", "pickle"}


def test_the_versions_agree():
    assert (
        tomllib.loads((ROOT / "blender_manifest.toml").read_text("utf-8"))["version"]
        == hktex.__version__
    )


def test_the_page_of_image_codecs_shows_the_measured_rows(tmp_path):
    results = rivals_page.read_rows()
    assert rivals_page.PAGE.read_text("utf-8").endswith(rivals_page.tables(results))
    rivals_page.write_rows(results, tmp_path / "rows.csv")
    assert (tmp_path / "rows.csv").read_text() == rivals_page.ROWS.read_text()


def test_every_path_and_link_in_the_docs_exists():
    homes = PACKAGE, ROOT, ROOT / "hktex_addon", ROOT / "web", ROOT / "tests" / "golden"
    missing, count = [], 0
    for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), ROOT / "web" / "README.md"):
        text = page.read_text("utf-8")
        paths = re.findall(r"`(?:python |python dev.py blender )?([\w/-]+\.(?:py|ts))[` ]", text)
        if page.name == "design.md":
            paths += re.findall(r"`([\w/]+/)`", text)
        missing += [one for one in paths if not any((home / one).exists() for home in homes)]
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / name if name else page
            if not target.exists() or anchor and anchor not in anchors_of(target):
                missing.append(f"{page.name}: {name}#{anchor}")
        count += len(paths)
    assert count > 60
    assert missing == []


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_each_long_test_exists():
    for line in (ROOT / "tests" / "long.txt").read_text().splitlines():
        if line and not line.startswith("#"):
            path, _, name = line.partition("[")[0].partition("::")
            assert f"def {name}" in (ROOT / "tests" / path).read_text("utf-8")
