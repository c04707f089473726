"""Installing from the zip, the command line, and Blender being killed."""

import os
import re
import shutil
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import psutil
import pytest
from conftest import Blender

ROOT = Path(__file__).resolve().parents[2]
SAVE_VASE = (
    "harness.studio.empty_scene(); harness.make_vase(); "
    "bpy.ops.wm.save_as_mainfile(filepath={!r})\n"
)


def test_blenders_validator_accepts_the_zip(blender, extension):
    assert "Success" in blender.run("--command", "extension", "validate", extension).stdout


def test_from_the_zip_alone_install_cancel_convert_and_remove(blender):
    del blender.environment["HKTEX_PYTHON"]
    elsewhere = blender.folder / "elsewhere"
    settings = blender.folder / "config" / "pip" / "pip.conf"
    settings.parent.mkdir(parents=True)
    settings.write_text(f"[install]\ntarget = {elsewhere}\n")
    blender.environment |= {
        "PIP_PREFIX": str(elsewhere),
        "XDG_CONFIG_HOME": str(settings.parents[1]),
    }
    (addon,) = blender.folder.glob("*/extensions/user_default/hktex")
    for path in [addon, *addon.rglob("*")]:
        path.chmod(path.stat().st_mode & ~0o222)

    def files():
        return {
            path: path.stat().st_mtime_ns
            for path in addon.rglob("*")
            if "__pycache__" not in path.parts
        }

    before = files()
    script = """
import time
backend, task = harness.addon("runner.backend"), harness.addon("runner.install").install("CPU")
while next(task).progress["stage"] == "Starting":
    time.sleep(0.05)
task.close()
assert not list(backend.home().glob("env-*")) and "not installed" in backend.problem()

# As the first release left it.
(backend.home() / "env-0000").mkdir()
old = {**backend.stamp(), "addon": "0.1.0", "flavour": "CUDA", "interpreter": "env-0000/bin/python"}
(backend.home() / "backend.json").write_text(harness.json.dumps({**old, "base": sys.executable}))
assert "Press Repair Backend" in backend.problem()

def has(package):
    return any(backend.home().glob(f"env-*/**/site-packages/{package}"))

assert bpy.ops.hktex.install_backend("INVOKE_DEFAULT") == {"FINISHED"}
assert not (backend.home() / "env-0000").exists()
assert has("drjit") and not any(map(has, ("mitsuba", "faiss", "torch")))
assert "fitting: ok" in (backend.home() / "install.log").read_text()
compiled = set(backend.home().rglob("*.nbc"))
harness.studio.empty_scene()
vase = harness.make_vase()
harness.convert()
assert harness.info(vase)["psnr"] > 30
assert compiled and compiled == set(backend.home().rglob("*.nbc"))
install = harness.addon("runner.install")
assert "MB" in install.fetch_note("spectral")
harness.studio.empty_scene()
harness.make_plane()
harness.convert(model="SPECTRAL", kernels=30)
assert has("faiss") and not has("mitsuba") and install.fetch_note("spectral") is None
assert "Mitsuba" in harness.addon("ui.driver").finish(install.fetch(["views"]))[0] and has("mitsuba")
print("environment:", backend.interpreter())
bpy.ops.hktex.remove_backend()
assert not list(backend.home().glob("env-*"))
"""
    assert (
        "préférences de Zoë"
        in blender.script(script, "--online-mode").stdout.partition("environment:")[2]
    )
    assert files() == before and not elsewhere.exists()
    assert blender.leftovers() == []


def test_blender_updates_the_addon_from_the_repository(executable, extension, tmp_path):
    blender, served = Blender(executable, tmp_path), tmp_path / "served"
    shutil.copytree(Path(extension).with_name("repository"), served)
    command = "--online-mode", "--command", "extension"
    blender.run(
        *command, "repo-add", "ours", "--clear-all", "--url", (served / "index.json").as_uri()
    )
    blender.run(*command, "install", "--sync", "--enable", "hktex")
    (manifest,) = blender.folder.glob("*/extensions/ours/hktex/blender_manifest.toml")
    present = manifest.read_text()
    manifest.write_text(re.sub(r'(?m)^version = ".*"', 'version = "0.1.0"', present))
    blender.run(*command, "update", "--sync")
    assert manifest.read_text() == present


def installed_command(source, target, **variables):
    """Install a source with pip, and return a function that runs its `hktex`."""
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", target, source]
    subprocess.run(pip, check=True, env=os.environ | variables)
    options = {"cwd": target, "env": os.environ | {"PYTHONPATH": str(target)}, "text": True}
    script = (
        "import hktex.cli.main, hktex.jobs.kinds, hktex.kernels.spectral.model, "
        "hktex.multiview, hktex.api.views as m; print(m.__file__)"
    )
    assert str(target) in subprocess.check_output([sys.executable, "-c", script], **options)

    def run(*words):
        return subprocess.run([target / "bin" / "hktex", *words], capture_output=True, **options)

    return run


def write_triangle(path):
    path.write_text("v 0 0 0 1 0 0\nv 1 0 0 0 1 0\nv 0 1 0 0 0 1\nf 1 2 3\n")
    return path


def test_the_wheel_works_outside_the_checkout(extension, tmp_path):
    with zipfile.ZipFile(extension) as archive:
        (name,) = (name for name in archive.namelist() if name.startswith("wheels/hktex"))
        hktex = installed_command(archive.extract(name, tmp_path), tmp_path / "site")
    assert "hktex" in hktex("--version").stdout
    assert (tmp_path / "site" / "hktex" / "viewer" / "page.js").exists()


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is no git checkout")
def test_a_git_url_gives_the_viewer_without_node(tmp_path):
    programs = tmp_path / "bin"
    programs.mkdir()
    (programs / "git").symlink_to(shutil.which("git"))
    hktex = installed_command(f"git+{ROOT.as_uri()}", tmp_path / "site", PATH=str(programs))
    done = hktex("view", write_triangle(tmp_path / "a.obj"), "--html", tmp_path / "a.html")
    assert done.returncode == 0, done.stderr
    assert "HKTEX_kernels" in (tmp_path / "a.html").read_text("utf-8")


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is no git checkout")
def test_without_the_npm_registry_it_installs_and_says_what_is_missing(tmp_path):
    offline = {"npm_config_offline": "true", "npm_config_cache": str(tmp_path / "empty")}
    hktex = installed_command(f"git+{ROOT.as_uri()}", tmp_path / "site", **offline)
    done = hktex("view", write_triangle(tmp_path / "a.obj"), "--html", tmp_path / "a.html")
    assert done.returncode == 1 and "npm registry" in done.stderr


def test_the_command_converts_a_folder_and_never_overwrites_unasked(blender, tmp_path):
    folder, fast = tmp_path / "in", ("--kernels", "50", "--preset", "draft")
    folder.mkdir()
    blender.script(SAVE_VASE.format(str(folder / "vase.blend")))
    (folder / "broken.blend").write_text("not a blend file")
    original = (folder / "vase.blend").read_bytes()

    done = blender.run("--command", "hktex", folder, "-o", tmp_path / "out", *fast, code=1)
    assert "broken.blend" in done.stderr
    blender.script(
        "assert harness.info(bpy.data.objects['Vase'])['kernels'] > 20",
        tmp_path / "out" / "vase.blend",
    )
    assert (
        "--in-place"
        in blender.run(
            "--command", "hktex", folder / "vase.blend", "-o", folder, *fast, code=1
        ).stderr
    )
    assert (folder / "vase.blend").read_bytes() == original
    blender.run("--command", "hktex", folder / "vase.blend", "--in-place", *fast)
    assert (folder / "vase.blend").read_bytes() != original


def test_the_command_writes_a_small_glb(blender, tmp_path):
    blender.script(SAVE_VASE.format(str(tmp_path / "vase.blend")))
    original = (tmp_path / "vase.blend").read_bytes()
    words = "-o", tmp_path / "vase.glb", "--preset", "draft", "--pixels", "128"
    done = blender.run("--command", "hktex", tmp_path / "vase.blend", *words)
    data = (tmp_path / "vase.glb").read_bytes()
    assert b"KHR_draco_mesh_compression" in data and len(data) < 20_000
    assert f"{len(data) / 1000:.1f} KB" in done.stdout
    assert (tmp_path / "vase.blend").read_bytes() == original


def test_the_example_script(blender, tmp_path):
    source = tmp_path / "vase.blend"
    words = ["--python-exit-code", "1", "--python", ROOT / "examples" / "convert_blend.py", "--"]
    blender.script(SAVE_VASE.format(str(source)))
    blender.run("--background", source, *words, source, code=1)
    blender.run("--background", source, *words, tmp_path / "converted.blend")
    blender.script(
        "assert harness.info(bpy.data.objects['Vase'])['psnr'] > 40", tmp_path / "converted.blend"
    )


@pytest.mark.skipif(sys.platform != "linux", reason="watches Linux processes")
def test_killing_blender_ends_the_backend_and_removes_its_folder(blender):
    words = blender.script_words(
        "harness.studio.empty_scene(); harness.make_vase(); bpy.ops.hktex.convert(preset='HIGH')"
    )
    process = psutil.Popen([blender.executable, "--background", *words], env=blender.environment)
    while not any(path.stat().st_size for path in blender.temporary.glob("hktex*/progress.jsonl")):
        assert process.poll() is None
        time.sleep(0.05)
    (backend,) = process.children()
    process.kill()
    for _ in range(6000):
        if not backend.is_running() or backend.status() == psutil.STATUS_ZOMBIE:
            break
        time.sleep(0.1)
    else:
        backend.kill()
        pytest.fail("the backend outlived Blender")
    assert blender.leftovers() == []
