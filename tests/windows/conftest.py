"""These tests run in bpy for Windows, as a user whose folder has spaces and non-ASCII letters.

They know no backend but the one that Install Backend builds.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

# Blender reads these when it is imported.
HOME = Path(tempfile.mkdtemp(prefix="Zoë 山田 "))
(HOME / "Temp").mkdir()
os.environ |= {"BLENDER_USER_RESOURCES": str(HOME)} | dict.fromkeys(
    ("TEMP", "TMP", "TMPDIR"), str(HOME / "Temp")
)
os.environ.pop("HKTEX_PYTHON", None)
tempfile.tempdir = None
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "addon"))
_exit_status = [0]


@pytest.fixture
def home():
    return HOME


def pytest_sessionfinish(exitstatus):
    _exit_status[0] = int(exitstatus)


@pytest.hookimpl(trylast=True)
def pytest_unconfigure():
    shutil.rmtree(HOME, ignore_errors=True)
    # bpy can hang or crash while Python shuts down.
    sys.stdout.flush()
    os._exit(_exit_status[0])
