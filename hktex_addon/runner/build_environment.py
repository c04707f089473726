"""Builds the private environment. A script for Blender's own Python, outside Blender."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import venv
from pathlib import Path
from typing import Any, TextIO

HERE = Path(__file__).parent
LEAST_FREE_BYTES = {False: 1.2e9, True: 12e9}


class Failure(Exception):
    """A step failed; the message is for the user."""


def say(**line: object) -> None:
    print(json.dumps(line), flush=True)


def requirements(cuda: bool) -> list[str]:
    def pins(name: str) -> list[str]:
        return [
            line
            for line in (HERE / name).read_text("utf-8").splitlines()
            if line and line[0] != "#"
        ]

    if not cuda:
        return pins("pins.txt")
    # The two builds of faiss are one module, so only one may be installed.
    return [
        pin for pin in pins("pins.txt") if sys.platform != "linux" or "faiss" not in pin
    ] + pins("pins-cuda.txt")


def step(
    command: list[str], stage: str, span: tuple[float, float], log: TextIO, folder: Path
) -> None:
    say(stage=stage, fraction=span[0])
    print("$", *command, file=log, flush=True)
    # pip's own temporary files go where they are removed, even after a cancel.
    environment = {**os.environ, "TMPDIR": str(folder), "TEMP": str(folder), "TMP": str(folder)}
    options: dict[str, Any] = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
        "errors": "replace",
    }
    last = ""
    with subprocess.Popen(command, encoding="utf-8", env=environment, **options) as process:
        for count, line in enumerate(process.stdout or ()):
            print(line, end="", file=log, flush=True)
            last = line.strip() or last
            package = (
                line.split()[1].rpartition("/")[2].partition("-")[0]
                if line.strip().startswith("Downloading ")
                else ""
            )
            say(
                stage=f"Downloading {package}" if package else stage,
                fraction=span[1] - (span[1] - span[0]) * 0.97**count,
            )
    if process.returncode:
        raise Failure(f"{stage} failed: {last} The log in the HKTex preferences has more.")


def build(plan: dict[str, Any], log: TextIO, folder: Path) -> None:
    environment, wheels = Path(plan["environment"]), Path(plan["wheels"])
    needed = LEAST_FREE_BYTES[plan["cuda"]]
    if shutil.disk_usage(environment.parent).free < needed:
        raise Failure(f'The backend needs {needed / 1e9:g} GB free in "{environment.parent}".')
    # Many builds of Blender lack ensurepip, so pip runs straight from its wheel.
    venv.create(environment, with_pip=False, symlinks=os.name != "nt")
    interpreter = f"{environment.name}/" + (
        "Scripts/python.exe" if os.name == "nt" else "bin/python"
    )
    python = [str(environment.parent / interpreter), "-E", "-P", "-X", "utf8"]
    pip = [*python, str(max(wheels.glob("pip-*.whl")) / "pip"), "install", "--only-binary", ":all:"]
    pip += [
        "--disable-pip-version-check",
        "--no-input",
        "--no-cache-dir",
        "--find-links",
        wheels.as_uri(),
    ]
    pip += ["--no-index"] * plan["offline"]
    step([*pip, *requirements(plan["cuda"])], "Installing packages", (0.02, 0.6), log, folder)
    step(
        [*pip, "--no-deps", str(max(wheels.glob("hktex-*.whl")))],
        "Installing HKTex",
        (0.6, 0.65),
        log,
        folder,
    )
    step([*python, "-m", "hktex", "doctor", "--compile"], "Compiling", (0.65, 1.0), log, folder)
    record = environment / "backend.json"
    record.write_text(
        json.dumps({**plan["record"], "interpreter": interpreter, "base": sys.executable}), "utf-8"
    )
    record.replace(environment.parent / record.name)


def end_with_parent(plan: dict[str, Any], folder: Path) -> None:
    if sys.platform == "win32":
        import _winapi

        _winapi.WaitForSingleObject(
            _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, plan["parent"]), _winapi.INFINITE
        )
    else:
        while os.getppid() == plan["parent"]:
            time.sleep(0.25)
    # The half-built environment is never recorded, and goes with the next install or removal.
    shutil.rmtree(folder, ignore_errors=True)
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(os.getpid())])
    else:
        os.killpg(0, signal.SIGKILL)


def main() -> int:
    folder = Path(sys.argv[1])
    plan = json.loads((folder / "plan.json").read_text("utf-8"))
    threading.Thread(target=end_with_parent, args=(plan, folder), daemon=True).start()
    try:
        with Path(plan["log"]).open("w", encoding="utf-8") as log:
            build(plan, log, folder)
    except (Failure, OSError) as error:
        say(error=str(error))
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
