"""These tests run in the `bpy` module, against the built zip and the real backend."""

import os
import sys

import answers
import pytest
from harness import MODELS, addon, studio

_exit_status = [0]


@pytest.fixture(scope="session", autouse=True)
def installed():
    studio.install_addon()


@pytest.fixture(autouse=True)
def fresh_scene(installed):
    studio.empty_scene()


@pytest.fixture(autouse=True)
def shared_answers(installed, request, monkeypatch):
    if request.node.get_closest_marker("own_backend") is None:
        jobs = addon("runner.jobs")
        monkeypatch.setattr(jobs, "run", answers.shared(jobs.run))


@pytest.fixture
def models():
    if not MODELS.is_dir():
        pytest.skip("no models: run tools/fetch_models.py")
    return MODELS


def pytest_sessionfinish(exitstatus):
    _exit_status[0] = int(exitstatus)


@pytest.hookimpl(trylast=True)
def pytest_unconfigure():
    # bpy can hang or crash while Python shuts down.
    sys.stdout.flush()
    os._exit(_exit_status[0])
