"""The hktex command, as a real process where that matters."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import shapes
from PIL import Image

import hktex
from hktex.cli import workers
from hktex.cli.main import _parser, main
from hktex.utils import accelerators
from hktex.utils.exits import crash_cause

FAST = ["--kernels", "60", "--set", "steps=60", "--set", "batch=4096", "--set", "rounding_steps=3"]


def command(*words, **options):
    return subprocess.run(
        [sys.executable, "-m", "hktex", *map(str, words)], capture_output=True, text=True, **options
    )


@pytest.fixture
def call(capsys):
    def run(*words, code=0):
        assert main([*map(str, words), "--json"]) == code
        return json.loads(capsys.readouterr().out)

    return run


@pytest.fixture
def quad(tmp_path, call):
    model = shapes.write_obj(tmp_path)
    call("fit", model, "--kernels", "300", "--preset", "draft")
    return model.with_suffix(".hktex"), model


@pytest.mark.slow
def test_fit_then_info(tmp_path):
    model, output = shapes.write_obj(tmp_path / "dossier à part"), tmp_path / "résultat 1.hktex"
    done = command("fit", model, "-o", output, "--json", *FAST)
    report, info = json.loads(done.stdout), json.loads(command("info", output, "--json").stdout)
    assert (done.returncode, done.stderr) == (0, "")
    assert report["bytes"] == info["bytes"] == output.stat().st_size
    assert (
        report["kernels"]
        == info["kernels"]
        == hktex.load(output, hktex.read_model(model).mesh).kernels
    )
    assert report["psnr"] > 22
    assert report["device"] in ("cpu", "cuda")


def test_exit_codes_and_errors(tmp_path, call):
    model = shapes.write_obj(tmp_path)
    assert command("fit", model, "--kernels", "0").returncode == 2
    done = command("fit", tmp_path / "gone.obj")
    assert (done.returncode, "Traceback" in done.stderr, "gone.obj" in done.stderr) == (
        1,
        False,
        True,
    )
    assert "also an input" in call("fit", model, "-o", tmp_path / "paint.png", code=1)["error"]
    assert (
        "does not exist" in call("fit", model, "-o", tmp_path / "no" / "a.hktex", code=1)["error"]
    )
    assert "not a .hktex file" in call("info", model, code=1)["error"]


def test_the_size_limit_counts_the_embedded_mesh(tmp_path, call):
    report = call("fit", shapes.write_obj(tmp_path), "--max-kb", "0.7", "--with-mesh", *FAST[2:])
    assert 500 < report["bytes"] <= 700
    assert len(hktex.load(report["output"]).mesh.faces) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="uses a pseudo-terminal")
@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar_and_ctrl_c_leaves_no_file(tmp_path):
    import pty
    import termios

    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    words = [sys.executable, "-m", "hktex", "fit", shapes.write_obj(tmp_path)]
    process = subprocess.Popen(
        words, stderr=theirs, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    os.close(theirs)
    seen = b""
    while b" dB" not in seen:
        seen += os.read(ours, 1000)
    process.send_signal(signal.SIGINT)
    assert process.wait() == 130
    assert b"Fitting" in seen
    assert not list(tmp_path.glob("*.hktex")) + list(tmp_path.glob(".hktex*"))


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's memory limit")
@pytest.mark.slow
def test_huge_claims_are_refused_under_a_memory_cap(tmp_path):
    import resource

    document = shapes.gltf_document()
    document["accessors"][0]["count"] = 4 * 10**9
    (tmp_path / "a.ply").write_text(
        "ply\nformat binary_little_endian 1.0\nelement vertex 4000000000\nproperty float "
        "x\nelement face 5\nend_header\n"
    )
    for path, message in (
        (shapes.write_json(tmp_path / "a.gltf", document), "limit"),
        (tmp_path / "a.ply", "truncated"),
    ):
        done = command(
            "fit", path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
        )
        assert (done.returncode, message in done.stderr) == (1, True)


@pytest.mark.slow
def test_doctor_and_fit_without_llvm(tmp_path):
    environment = {**os.environ, "DRJIT_LIBLLVM_PATH": str(tmp_path / "none.so")}
    report = json.loads(command("doctor", "--json", env=environment).stdout)
    assert report["ok"]
    assert "LLVM" in report["problems"]["rendering"]
    assert (
        command("fit", shapes.write_obj(tmp_path), "--with-mesh", *FAST, env=environment).returncode
        == 0
    )
    done = command(
        "render",
        tmp_path / "quad.hktex",
        "-o",
        tmp_path / "a.png",
        "--device",
        "cpu",
        env=environment,
    )
    assert (done.returncode, "Install LLVM" in done.stderr) == (1, True)


@pytest.mark.skipif(bool(accelerators.problem("llvm")), reason="Mitsuba needs LLVM")
def test_render_modes(quad, tmp_path, call):
    view = ["--size", "48", "--samples", "4", "--azimuth", "0", "--elevation", "0"]
    pictures = {}
    for mode in ("albedo", "lit", "outlines"):
        call("render", *quad, "-o", tmp_path / "a.png", "--mode", mode, *view)
        pictures[mode] = np.asarray(Image.open(tmp_path / "a.png"), float)
    assert pictures["albedo"][[16, 16, 32], [16, 32, 16]] == pytest.approx(255 * np.eye(3), abs=20)
    assert pictures["lit"][12:20, 12:20].mean((0, 1)).argmax() == 0
    assert pictures["outlines"][12:36, 12:36].mean() < 0.8 * pictures["albedo"][12:36, 12:36].mean()
    call("render", *quad, "-o", tmp_path / "a.gif", "--mode", "turntable", "--frames", "3", *view)
    assert Image.open(tmp_path / "a.gif").n_frames == 3


@pytest.mark.slow
def test_compare(quad, tmp_path, call):
    figures = call(
        "compare", *quad, "-o", tmp_path / "sheet.png", "--size", "176", "--samples", "2"
    )
    assert figures["psnr"] > figures["surface_psnr"]["colour"] > 30
    assert min(figures["ssim"], figures["ms_ssim"]) > 0.98
    assert 0 < figures["flip"] < 0.03
    # The worst places come on top of Mitsuba's pictures.
    assert Image.open(tmp_path / "sheet.png").size == (1176, 3 * 176 + 588)
    assert (
        "do not exist"
        in call("compare", *quad, "--lpips", tmp_path / "alexnet.pth", code=1)["error"]
    )


def test_bake_to_the_models_uvs(quad, tmp_path, call):
    call("bake", *quad, "-o", tmp_path / "baked.png", "--resolution", "64")
    assert np.asarray(Image.open(tmp_path / "baked.png"))[16::32, 16::32] == pytest.approx(
        shapes.QUADRANTS[::4, ::4].astype(float), abs=8
    )


def test_bake_to_a_new_layout_has_no_seams(fitted, tmp_path, call):
    fitted.save(tmp_path / "blob.hktex", with_mesh=True)
    assert call(
        "bake", tmp_path / "blob.hktex", "-o", tmp_path / "baked.glb", "--resolution", "512"
    )["new_layout"]
    baked, count = hktex.read_model(tmp_path / "baked.glb").sampler(), len(fitted.mesh.faces)
    on_edges = (
        np.repeat(np.arange(count), 3),
        np.tile([[0.5, 0.5, 0], [0, 0.3, 0.7], [1, 0, 0]], (count, 1)),
    )
    for points in (shapes.points(fitted.mesh), on_edges):
        assert shapes.psnr(baked(*points), fitted.sample(*points)) > 46


@pytest.fixture
def library(tmp_path):
    for name in "abc":
        shapes.write_obj(tmp_path / "in" / name, texture="gone.png" if name == "b" else "paint.png")
    return tmp_path / "in", tmp_path / "out"


@pytest.mark.slow
def test_batch_goes_on_past_a_bad_file_and_resumes(library, call):
    folder, out = library

    def statuses(*words, code):
        report = call("batch", folder, "-o", out, "--jobs", "2", *FAST, *words, code=code)
        assert report == json.loads((out / "report.json").read_text())
        return [entry["status"] for entry in report["files"]]

    assert statuses(code=1) == ["done", "failed", "done"]
    assert "gone.png" in (out / "report.json").read_text()
    shapes.write_obj(folder / "b")
    Image.fromarray(shapes.QUADRANTS[::-1]).save(folder / "c" / "paint.png")
    assert statuses(code=0) == ["skipped", "done", "done"]
    assert sorted(path.parent.name for path in out.rglob("quad.hktex")) == list("abc")


def test_batch_names_what_it_skips(tmp_path, call, capsys):
    shapes.write_obj(tmp_path / "in")
    (tmp_path / "in" / "ship.FBX").touch()
    words = ["batch", str(tmp_path / "in"), "-o", str(tmp_path / "out"), *FAST]
    assert call(*words)["unsupported"] == ["ship.FBX"]
    assert main(words) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.partition(",")[0] for line in lines[:2]] == [
        "quad.obj: skipped",
        "ship.FBX: skipped",
    ]


@pytest.mark.parametrize(
    ("code", "words"),
    [(-11, "SIGSEGV"), (134, "SIGABRT"), (0xC0000005, "access violation"), (-9, "memory")],
)
@pytest.mark.skipif(sys.platform == "win32", reason="signals have other numbers there")
def test_a_silent_end_is_told_by_its_code(code, words):
    assert words in crash_cause(code, "linux")


@pytest.mark.parametrize("code", [0xC0000005, 0xC0000409 - 2**32, 0xC0000094, 3])
def test_a_crash_on_windows_is_told_by_its_status(code):
    assert "crashed" in crash_cause(code, "win32")


@pytest.mark.parametrize("system", ["linux", "darwin", "win32"])
@pytest.mark.parametrize("code", [0, 1, 2, 130, 141, -2, -15, 0xC000013A])
def test_success_an_error_and_an_interruption_are_no_crash(code, system):
    assert crash_cause(code, system) is None


@pytest.mark.slow
def test_batch_on_dask_survives_a_killed_worker(library):
    distributed, (folder, out) = pytest.importorskip("distributed"), library
    shapes.write_obj(folder / "b")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        cluster.get_client() as client,
    ):
        pids = client.run(os.getpid)
        words = [
            "batch",
            folder,
            "-o",
            out,
            "--scheduler",
            cluster.scheduler_address,
            "--json",
            *FAST,
        ]
        process = subprocess.Popen([sys.executable, "-m", "hktex", *words], stdout=subprocess.PIPE)
        while not (busy := [worker for worker, tasks in client.processing().items() if tasks]):
            assert process.poll() is None
            time.sleep(0.05)
        os.kill(pids[busy[0]], signal.SIGKILL)
        report = json.loads(process.communicate(timeout=900)[0])
    assert (report["done"], report["failed"], process.returncode) == (3, 0, 0)


@pytest.mark.slow
def test_a_report_that_is_open_elsewhere_does_not_end_a_batch(library, monkeypatch):
    (folder, out), replace = library, Path.replace

    def refusing(path, target):
        if target.name == "report.json":
            raise PermissionError
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr("hktex.utils.atomic.REPLACE_PAUSES", (0,))
    arguments = _parser().parse_args(["batch", str(folder), "-o", str(out), "--json", *FAST])
    report = arguments.run(arguments).fields
    assert report["done"] == 2 and "has it open" in report["notes"][0]


# Stands in for the package on a cluster, and says with what limits it ran, and when.
STAND_IN = """
import json, os, time
began = time.time()
time.sleep(0.5)
print(json.dumps({"threads": os.environ["HKTEX_THREADS"], "span": [began, time.time()]}))
"""


def test_a_cluster_needs_no_hktex_keeps_the_limits_and_is_not_awaited_for_ever(
    tmp_path, monkeypatch
):
    distributed = pytest.importorskip("distributed")
    (tmp_path / "hktex").mkdir()
    (tmp_path / "hktex" / "__init__.py").touch()
    (tmp_path / "hktex" / "__main__.py").write_text(STAND_IN)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("HKTEX_THREADS", "7")
    monkeypatch.setattr(workers, "WORKER_SECONDS", 1)
    code = distributed.protocol.pickle.dumps(workers._runner())
    subprocess.run(
        [sys.executable, "-c", "import pickle, sys; pickle.load(sys.stdin.buffer)"],
        input=code,
        check=True,
    )
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False},
    }
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=3, processes=False, protocol="tcp", **options
    ) as cluster:
        work = {name: [name] for name in "abc"}
        entries = [entry for _, entry in workers.on_cluster(work, cluster.scheduler_address, 1)]
        assert [entry["threads"] for entry in entries] == ["7"] * 3
        times = [moment for entry in entries for moment in entry["span"]]
        assert times == sorted(times)
        cluster.scale(0)
        while cluster.scheduler.workers:
            time.sleep(0.05)
        with pytest.raises(hktex.HKTexError, match="no workers"):
            list(workers.on_cluster(work, cluster.scheduler_address, None))


ON_MOCK_GPU = "import sys, mock_gpu; from hktex.cli.main import main; sys.exit(main())"


@pytest.mark.parametrize(
    ("fault", "uses", "said"),
    [
        ("", ["cuda"], '"device": "cuda"'),
        ("abort", ["cuda", "cpu"], "CUDA crashed"),
        ("error", ["cuda"], "The mock GPU refuses"),
    ],
)
def test_the_command_fits_again_on_the_cpu_only_after_a_gpu_has_crashed(
    tmp_path, fault, uses, said
):
    shutil.copy(Path(__file__).with_name("mock_gpu.py"), tmp_path)
    words = "fit", shapes.write_obj(tmp_path), "--device=cuda", "--kernels=30", "--preset=draft"
    variables = os.environ | {"MOCK_GPU": "uses.txt", "MOCK_GPU_FAULT": fault}
    command = [sys.executable, "-c", ON_MOCK_GPU, *words, "--json"]
    done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert (tmp_path / "uses.txt").read_text().split() == uses
    assert said in done.stdout and done.returncode == (fault == "error")
