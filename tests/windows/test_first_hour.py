"""Install Backend, Convert, Cancel and Export Small GLB, and a job on a mock GPU."""

import shutil
import subprocess
import time

import bpy
import harness
import pytest
from harness import addon, studio


@pytest.fixture(scope="module", autouse=True)
def backend():
    studio.install_addon()
    bpy.context.preferences.system.use_online_access = True
    assert bpy.ops.hktex.install_backend() == {"FINISHED"}
    return addon("runner.backend")


@pytest.fixture(autouse=True)
def vase(backend):
    studio.empty_scene()
    return harness.make_vase()


def test_the_backend_is_in_the_users_folder_and_its_command_converts(backend, home):
    assert backend.interpreter().startswith(str(home))
    assert "fitting: ok" in (backend.home() / "install.log").read_text("utf-8")
    bpy.ops.export_scene.gltf(filepath=str(home / "花瓶.glb"))
    words = "convert", home / "花瓶.glb", "-o", home / "small é.glb", "--pixels=128"
    subprocess.run([backend.interpreter(), "-E", "-m", "hktex", *words], check=True)
    assert (home / "small é.glb").read_bytes().startswith(b"glTF")


def test_convert(vase):
    harness.convert()
    assert harness.info(vase)["psnr"] > 30


def test_cancel_changes_nothing_and_leaves_no_process_or_folder(vase, home):
    state = harness.snapshot()
    task = addon("actions.convert").convert([vase], addon("actions.options").Options(preset="HIGH"))
    while "psnr" not in (process := next(task)).progress:
        time.sleep(0.05)
    task.close()
    assert process.popen.poll() is not None and harness.snapshot() == state
    assert not list((home / "Temp").glob("hktex-job*"))


def test_export_small_glb(home):
    bpy.ops.hktex.export_glb(filepath=str(home / "花 瓶.glb"), pixels=128, images="NEVER")
    assert b"HKTEX_kernels" in (home / "花 瓶.glb").read_bytes()


@pytest.mark.parametrize(("fault", "uses"), [("", ["cuda"]), ("abort", ["cuda", "cpu"])])
def test_a_gpus_job_is_done_again_only_after_a_crash(backend, vase, home, monkeypatch, fault, uses):
    packages = next(backend.home().glob("env-*/**/site-packages"))
    mock = shutil.copy(harness.ROOT / "tests/backend/mock_gpu.py", packages / "sitecustomize.py")
    log = home / f"uses {fault}.txt"
    monkeypatch.setenv("MOCK_GPU", str(log))
    monkeypatch.setenv("MOCK_GPU_FAULT", fault)
    backend.preferences().device = "CUDA"
    try:
        harness.convert()
    finally:
        mock.unlink()
        backend.preferences().device = "AUTO"
    assert log.read_text().split() == uses and harness.info(vase)["device"] == uses[-1]
