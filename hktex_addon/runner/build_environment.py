"""Builds or extends the private environment. A script for Blender's Python, outside Blender."""

import ast
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
import venv
from pathlib import Path
from typing import Any, TextIO

DOWNLOAD_SETTINGS = {
    "index-url", "extra-index-url", "no-index", "find-links", "proxy", "cert", "client-cert",
    "trusted-host", "timeout", "default-timeout", "retries", "keyring-provider",
}  # fmt: skip


class Failure(Exception):
    """A step failed; the message is for the user."""


def say(**line: object) -> None:
    print(json.dumps(line), flush=True)


def _download_settings(pip: list[str]) -> dict[str, str]:
    """Return those of the user's pip settings that say how to reach the index, as variables."""
    done = subprocess.run(
        [*pip, "config", "list"], capture_output=True, encoding="utf-8", errors="replace"
    )
    lines = re.findall(r"^(global|install|:env:)\.([\w-]+)=(.*)$", done.stdout, re.MULTILINE)
    lines.sort(key=lambda line: ("global", "install", ":env:").index(line[0]))
    return {
        "PIP_" + name.upper().replace("-", "_"): ast.literal_eval(value)
        for _, name, value in lines
        if name in DOWNLOAD_SETTINGS
    }


def variables(pip: list[str], folder: Path) -> dict[str, str]:
    """Return an environment in which no `target`, `prefix`, `user` or constraint reaches pip."""
    kept = {
        name: value for name, value in os.environ.items() if not name.startswith(("PIP_", "PYTHON"))
    }
    # pip's own temporary files go where they are removed, even after a cancel.
    temporary = dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(folder))
    return {**kept, **_download_settings(pip), **temporary, "PIP_CONFIG_FILE": os.devnull}


def step(
    command: list[str],
    stage: str,
    span: tuple[float, float],
    log: TextIO,
    environment: dict[str, str],
) -> None:
    say(stage=stage, fraction=span[0])
    print("$", *command, file=log, flush=True)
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
    environment = Path(plan["environment"])
    wheels = Path(plan["wheels"])
    needed, is_new = plan["free_bytes"], not environment.exists()
    if shutil.disk_usage(environment.parent).free < needed:
        raise Failure(f'The backend needs {needed / 1e9:g} GB free in "{environment.parent}".')
    if is_new:
        # Many builds of Blender lack ensurepip, so pip runs straight from its wheel.
        venv.create(environment, with_pip=False, symlinks=os.name != "nt")
    interpreter = f"{environment.name}/" + (
        "Scripts/python.exe" if os.name == "nt" else "bin/python"
    )
    python = [str(environment.parent / interpreter), "-E", "-P", "-X", "utf8"]
    pip = [*python, str(max(wheels.glob("pip-*.whl")) / "pip")]
    clean = variables(pip, folder)
    pip += ["install", "--only-binary", ":all:", "--disable-pip-version-check", "--no-input"]
    pip += ["--no-cache-dir", "--find-links", wheels.as_uri(), *["--no-index"] * plan["offline"]]
    # A cancelled attempt may have left half a package.
    again = [] if is_new else ["--ignore-installed", "--no-deps"]
    step(
        [*pip, *again, *plan["requirements"]],
        "Installing packages",
        (0.02, 0.6 if is_new else 1.0),
        log,
        clean,
    )
    if is_new:
        own = str(max(wheels.glob("hktex-*.whl")))
        step([*pip, "--no-deps", own], "Installing HKTex", (0.6, 0.65), log, clean)
        step([*python, "-m", "hktex", "doctor", "--compile"], "Compiling", (0.65, 1.0), log, clean)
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
