"""What a release offered is still there. Never take anything out of the golden files read here."""

import argparse
import importlib
import inspect
import json
import re
import runpy
import sys
from pathlib import Path

import pytest
import shapes

import hktex
from hktex.cli.main import _parser, main
from hktex.fitting.settings import make_settings

GOLDEN = Path(__file__).parents[1] / "golden" / "interface-0.1.json"
RELEASED = json.loads(GOLDEN.read_text("utf-8"))


def parameters(function):
    return [
        ("*" if found.kind == found.KEYWORD_ONLY else "")
        + found.name
        + ("" if found.default is found.empty else f"={found.default!r}")
        for found in inspect.signature(function).parameters.values()
    ]


def flags():
    """By command, each argument's spellings with its default and its choices."""
    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        command: {
            spelling: [str(action.default), *(action.choices or ())]
            for action in parser._actions
            for spelling in action.option_strings or [action.dest]
        }
        for command, parser in commands.choices.items()
    }


def json_keys(folder, capsys):
    model = shapes.write_obj(folder / "in")
    file, few = folder / "a.hktex", ["--kernels", "30", "--set", "steps=20"]
    small = ["--size", "176", "--samples", "1"]
    keys = {}
    for command, *words in (
        ["fit", model, "-o", file, *few],
        ["fit-views", model, "--views", "4", "--size", "16", "--set", "view_steps=2", *few],
        ["info", file],
        ["batch", model.parent, "-o", folder / "out", *few],
        ["render", file, model, "-o", folder / "a.png", *small],
        ["compare", file, model, *small],
        ["bake", file, model, "-o", folder / "b.png", "--resolution", "16"],
        ["doctor"],
        ["cache"],
    ):
        assert main([command, *map(str, words), "--json"]) == 0
        keys[command] = list(json.loads(capsys.readouterr().out))
    return keys


def test_the_public_names_are_exported():
    assert {*RELEASED["all"], "Camera", "SourceModel", "View"} <= set(hktex.__all__)
    assert all(hasattr(hktex, name) for name in hktex.__all__)


@pytest.mark.parametrize("path", RELEASED["signatures"])
def test_a_released_call_still_binds(path):
    module, _, name = path.partition(":")
    found = importlib.import_module(module)
    for part in name.split("."):
        found = getattr(found, part)
    released, present = RELEASED["signatures"][path], parameters(found)
    positional = [word for word in released if word[0] != "*" and word != "options"]
    assert present[: len(positional)] == positional
    assert set(released) <= set(present)
    assert all("=" in word for word in set(present) - set(released))


def test_the_released_members_are_there(fitted):
    source = shapes.repeating()
    holders = {
        "Texture": fitted,
        "Mesh": fitted.mesh,
        "Report": fitted.report,
        "SourceModel": source,
    }
    for kind, members in RELEASED["members"].items():
        assert [name for name in members if not hasattr(holders[kind], name)] == []


def test_the_released_flags_keep_their_defaults_and_choices():
    present = flags()
    for command, released in RELEASED["flags"].items():
        for spelling, (default, *choices) in released.items():
            assert present[command][spelling][0] == default, (command, spelling)
            assert set(choices) <= set(present[command][spelling][1:])


@pytest.mark.slow
def test_the_released_json_keys_are_printed(tmp_path, capsys):
    for command, keys in json_keys(tmp_path, capsys).items():
        assert set(RELEASED["json"][command]) <= set(keys), command


def test_the_released_settings_are_taken():
    assert len(RELEASED["settings"]) == 68
    for name, value in RELEASED["settings"].items():
        assert make_settings("local", "standard", {name: value}).kernels > 0


def test_the_python_example_runs(tmp_path, monkeypatch, capsys):
    example = Path(__file__).parents[2] / "examples" / "fit_a_function.py"
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "torus.hktex")])
    runpy.run_path(str(example), run_name="__main__")
    assert float(re.search(r"([\d.]+) dB", capsys.readouterr().out)[1]) > 30
    assert len(hktex.load(tmp_path / "torus.hktex").mesh.faces) == 4096


@pytest.mark.parametrize(
    "path",
    [
        "hktex.api:fit",
        "hktex.api:fit_model",
        "hktex.api:refit",
        "hktex.assets.conversion:convert",
        "hktex.assets.conversion:Conversion",
        "hktex.fitting.look:Viewing",
        "hktex.multiview:fit_views",
        "hktex.sources.readers.models:read_model",
    ],
)
def test_the_import_paths_of_release_0_2_still_work(path):
    module, _, name = path.partition(":")
    assert callable(getattr(importlib.import_module(module), name))
