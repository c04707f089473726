"""Run the test suites, two at a time."""

import itertools
import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .environments import ROOT, backend, blenders, bpy_python, install_packages, run, with_addon
from .packaging import package
from .windows import windows_runs

LONG_TESTS = ROOT / "tests" / "long.txt"
VIEWERS = ROOT / "examples" / "viewers"
# Unless they are named or --long is given, the newer Blenders run only these files.
SOME_FILES = {
    "4.5": ("golden",),
    "5.2": ("golden", "interface", "gltf"),
}
USUAL_SUITES = "backend", "blender", "web", "addon"
SUITES = *USUAL_SUITES, "windows"
# Two run at a time, so the backend's tests are dealt out to several runs.
BACKEND_SHARDS = 2
# Threads that wait by spinning would take the cores from the run beside them.
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "OMP_WAIT_POLICY": "passive"}
NO_TESTS = 5  # the exit code of pytest when nothing was run


def backend_runs(*words: str) -> dict[str, list[str | Path]]:
    command: list[str | Path] = [backend(), "-m", "pytest", "tests/backend", *words]
    return {
        f"backend, part {shard}": [*command, f"--shard={shard}/{BACKEND_SHARDS}"]
        for shard in range(1, BACKEND_SHARDS + 1)
    }


def run_in_pairs(
    runs: dict[str, list[str | Path]], words: list[str], extension: Path | None = None
) -> None:
    """Run pytest commands two at a time, and print each one's output when it ends."""

    def passes(name: str) -> bool:
        with tempfile.TemporaryFile() as output, tempfile.TemporaryDirectory() as scratch:
            options = [f"--basetemp={scratch}/t", "-p", "no:cacheprovider", *words]
            code = with_addon(extension, *runs[name], *options, output=output)
            output.seek(0)
            print(f"\n{name}\n{output.read().decode(errors='replace')}", flush=True)
        # One part may be dealt none of the tests that were asked for.
        return code == 0 or code == NO_TESTS and bool(words)

    print(f"Testing, two at a time: {'; '.join(runs)}", flush=True)
    with tempfile.TemporaryDirectory() as answers, ThreadPoolExecutor(2) as pool:
        os.environ.update(ONE_THREAD, HKTEX_TEST_ANSWERS=answers)
        outcomes = dict(zip(runs, pool.map(passes, runs), strict=True))
    if failed := [name for name, passed in outcomes.items() if not passed]:
        sys.exit(f"dev.py: failed: {'; '.join(failed)}")


def compile_kernels() -> None:
    """Compile once up front, which keeps it out of the subprocesses that the tests start."""
    run(backend(), "-m", "hktex", "doctor", "--compile")


def quick_test(words: list[str]) -> None:
    compile_kernels()
    run_in_pairs(backend_runs("-m", "not slow"), words)


def without_long_tests() -> list[str]:
    lines = LONG_TESTS.read_text("utf-8").splitlines()
    return [f"--deselect=tests/{line}" for line in lines if line and not line.startswith("#")]


def test(suites: list[str], versions: list[str] | None, words: list[str], is_long: bool) -> None:
    addon_runs: dict[str, list[str | Path]] = {}
    found = blenders(versions) if "addon" in suites else []
    with ThreadPoolExecutor() as pool:
        compiling = pool.submit(compile_kernels)
        pythons = {version: pool.submit(bpy_python, version) for version in found}
        extension = package()
        if "web" in suites:
            install_packages(VIEWERS)
        for version in reversed(found):
            names = () if versions or is_long else SOME_FILES.get(version, ())
            paths = [f"tests/addon/test_{name}.py" for name in names] or ["tests/addon"]
            python = pythons[version].result()
            addon_runs[f"add-on on bpy {version}"] = [python, "-m", "pytest", *paths]
        compiling.result()
    # One Blender goes first, so that the others find its fits ready (tests/addon/answers.py).
    runs = dict(itertools.islice(addon_runs.items(), 1))
    if "backend" in suites:
        runs |= backend_runs()
    for suite in ("web", "blender"):
        if suite in suites:
            runs[suite] = [backend(), "-m", "pytest", f"tests/{suite}"]
    runs |= addon_runs
    if "windows" in suites:
        runs |= windows_runs()
    left_out = [] if is_long else without_long_tests()
    run_in_pairs({name: [*command, *left_out] for name, command in runs.items()}, words, extension)
