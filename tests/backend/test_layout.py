"""Imports run one way, and the two halves stay apart."""

import ast
import sys
import tomllib
from pathlib import Path

import hktex

ROOT = Path(__file__).resolve().parents[2]
LAYERS = ["surface", "kernels", "shading", "fitting", "rendering", "formats", "jobs", "cli"]
FOUNDATION = {
    "arrays",
    "atomic",
    "colour",
    "errors",
    "lanes",
    "limits",
    "parallel",
    "probe",
    "progress",
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_each_layer_imports_only_those_before_it():
    for index, layer in enumerate(LAYERS[:6]):
        used = {
            name.split(".")[1]
            for path in (ROOT / "backend/hktex" / layer).rglob("*.py")
            for name in imports_of(path)
            if name.startswith("hktex.")
        }
        assert used
        assert used <= FOUNDATION | set(LAYERS[: index + 1]), layer


def test_the_addon_imports_only_what_blender_ships_and_the_backend_never_blender():
    addon, backend = (
        {name.split(".")[0] for path in (ROOT / half).rglob("*.py") for name in imports_of(path)}
        for half in ("hktex_addon", "backend")
    )
    assert addon - sys.stdlib_module_names <= {"bpy", "mathutils", "numpy"}
    assert "numba" in backend
    assert not backend & {"bpy", "bmesh", "mathutils", "hktex_addon", "pickle"}


def test_the_versions_agree():
    assert (
        tomllib.loads((ROOT / "blender_manifest.toml").read_text("utf-8"))["version"]
        == hktex.__version__
    )
