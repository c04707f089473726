"""Things that go wrong during a fit leave the scene as it was, and no process or folder."""

import os
import signal
import sys
import tempfile
import time
from types import SimpleNamespace

import bpy
import harness
import pytest
from harness import addon

posix = pytest.mark.skipif(
    sys.platform != "linux", reason="uses Linux's process limits and signals"
)

pytestmark = pytest.mark.own_backend


@pytest.fixture
def running(tmp_path, monkeypatch):
    """A conversion whose real backend is at work, registered as the interface registers it."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    harness.make_vase()
    actions, status = addon("actions.convert"), addon("ui.driver").status
    status.task = actions.convert(
        [bpy.context.object], addon("actions.options").Options(kernels=300, preset="DRAFT")
    )
    status.process = process = next(status.task)
    yield status
    status.stop("")
    assert process.popen.poll() is not None
    assert list(tmp_path.iterdir()) == []


def expect_refusal(status, message):
    state = harness.snapshot()
    with pytest.raises(addon("common").Refusal, match=message):
        addon("ui.driver").finish(status.task)
    assert harness.snapshot() == state


def test_progress_has_the_psnr_so_far_and_cancel_changes_nothing(running):
    state = harness.snapshot()
    while "psnr" not in next(running.task).progress:
        time.sleep(0.005)
    assert not bpy.ops.hktex.convert.poll()
    bpy.ops.hktex.cancel()
    assert running.message == "Cancelled. Nothing was changed."
    assert harness.snapshot() == state


@posix
def test_backend_killed(running):
    os.kill(running.process.popen.pid, signal.SIGKILL)
    expect_refusal(running, '"Vase": the backend was killed')


@posix
@pytest.mark.parametrize(
    ("limit", "size", "message"),
    [("RLIMIT_FSIZE", 30_000, "Cannot write"), ("RLIMIT_AS", 0, "memory")],
)
def test_backend_out_of_disk_or_memory(running, limit, size, message):
    import resource

    while "psnr" not in next(running.task).progress:
        time.sleep(0.005)
    resource.prlimit(running.process.popen.pid, getattr(resource, limit), (size, size))
    expect_refusal(running, message)


def test_object_deleted(running):
    bpy.data.objects.remove(bpy.context.object)
    expect_refusal(running, "deleted during the job")


def test_object_edited(running):
    bpy.context.object.data.vertices[0].co.x += 1
    expect_refusal(running, "edited during the job")


def test_undo(running):
    for step in ("First", "Second"):
        bpy.ops.ed.undo_push(message=step)
    bpy.ops.ed.undo()
    assert running.task is None
    assert "Undo" in running.message


def test_another_file_opened(running):
    harness.studio.empty_scene()
    assert running.task is None
    assert "another file" in running.message


def test_missing_or_wrong_interpreter(monkeypatch, tmp_path):
    harness.make_plane()
    for python, message in (
        (tmp_path / "python", "does not exist"),
        (sys.executable, "No module named 'hktex'"),
        ("", "not installed"),
    ):
        monkeypatch.setenv("HKTEX_PYTHON", str(python))
        with pytest.raises(RuntimeError, match=message):
            harness.convert()


def test_installing_respects_online_access_and_changes_are_noticed(monkeypatch):
    monkeypatch.delenv("HKTEX_PYTHON")
    backend = addon("runner.backend")
    assert not bpy.app.online_access
    with pytest.raises(RuntimeError, match="Allow Online Access"):
        bpy.ops.hktex.install_backend()
    backend.home().mkdir(parents=True, exist_ok=True)
    for key, message in (
        ("python", "Blender's Python has changed"),
        ("addon", "The add-on has changed"),
    ):
        (backend.home() / "backend.json").write_text(
            harness.json.dumps({**backend.stamp(), key: "other"})
        )
        assert message in backend.problem()
    bpy.ops.hktex.remove_backend()
    assert "not installed" in backend.problem()


@pytest.mark.parametrize(
    "system, machine, message",
    [
        ("darwin", "x86_64", "Apple Silicon"),
        ("darwin", "arm64", "macOS 13"),
        ("linux", "riscv64", "riscv64"),
    ],
)
def test_an_unsupported_system_is_told_before_any_download(monkeypatch, system, machine, message):
    packages = addon("runner.packages")
    assert packages.unsupported() is None
    monkeypatch.setattr(
        packages, "sys", SimpleNamespace(platform=system, version="", version_info=sys.version_info)
    )
    monkeypatch.setattr(packages.platform, "machine", lambda: machine)
    monkeypatch.setattr(packages.platform, "mac_ver", lambda: ("12.7", (), machine))
    with pytest.raises(RuntimeError, match=message):
        bpy.ops.hktex.install_backend()
    assert not list(addon("runner.backend").home().glob("env-*"))


def test_each_system_gets_its_own_packages():
    def names(part, system):
        return {
            pin.partition("=")[0] for pin in addon("runner.packages").requirements(part, system)
        }

    assert names("base", "win32") - names("base", "linux") == {"msvc-runtime"}
    assert "drjit" in names("base", "darwin") and not names("base", "linux") & {
        "mitsuba",
        "torch",
        "faiss-cpu",
    }
    assert not names("cuda", "win32") and not names("spectral", "darwin")
