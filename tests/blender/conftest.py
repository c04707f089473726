"""These tests drive a real Blender executable: HKTEX_BLENDER, or the one that get_blender.py
unpacks.
"""

import os
import subprocess
import sys
from pathlib import Path

import get_blender
import pytest

ROOT = Path(__file__).resolve().parents[2]


class Blender:
    """A Blender with empty preferences and a temporary folder of its own."""

    def __init__(self, executable, folder):
        self.executable, self.folder, self.temporary = executable, folder, folder / "tmp"
        self.temporary.mkdir(parents=True)
        self.environment = {
            **os.environ,
            "BLENDER_USER_RESOURCES": str(folder / "préférences de Zoë"),
            "TMPDIR": str(self.temporary),
            "HKTEX_PYTHON": sys.executable,
        }

    def run(self, *words, code=0):
        done = subprocess.run(
            [self.executable, *map(str, words)],
            env=self.environment,
            capture_output=True,
            text=True,
            timeout=900,
        )
        assert done.returncode == code, done.stdout[-3000:] + done.stderr[-3000:]
        return done

    def script_words(self, text):
        path = self.folder / "script.py"
        header = (
            f"import sys, bpy\nsys.path.insert(0, {str(ROOT / 'tests' / 'addon')!r})\nimport "
            "harness\n"
        )
        path.write_text(header + text, "utf-8")
        return ["--python-exit-code", "1", "--python", str(path)]

    def script(self, text, *words, code=0):
        return self.run("--background", *words, *self.script_words(text), code=code)

    def leftovers(self):
        return list(self.temporary.glob("hktex*"))


@pytest.fixture(scope="session")
def executable():
    if os.environ.get("HKTEX_BLENDER"):
        return os.environ["HKTEX_BLENDER"]
    if not get_blender.can_unpack():
        pytest.skip("no Blender executable: set HKTEX_BLENDER")
    return str(get_blender.get_blender())


@pytest.fixture(scope="session")
def extension():
    if "HKTEX_ZIP" not in os.environ:
        pytest.skip("run through `python dev.py test`, which builds the zip")
    return os.environ["HKTEX_ZIP"]


@pytest.fixture
def blender(executable, extension, tmp_path):
    result = Blender(executable, tmp_path)
    result.run(
        "--command", "extension", "install-file", "--repo", "user_default", "--enable", extension
    )
    return result
