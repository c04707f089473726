"""Fetch the benchmark models from their public homes, check them, and write their credits.

`models.json` names each file by its repository, commit and SHA-256. This script has been tried
against a server on loopback only, and has not met the real hosts.
"""

import argparse
import hashlib
import json
import os
import sys
import urllib.request
from pathlib import Path
from typing import TypedDict
from urllib.parse import quote

ROOT = Path(__file__).resolve().parents[1]
CATALOGUE = Path(__file__).with_name("models.json")
HOST = "https://raw.githubusercontent.com"
TIMEOUT_SECONDS = 60
# No file of the catalogue is near this, so a longer answer is not worth reading to its end.
MOST_BYTES = 64_000_000


class Model(TypedDict):
    """This is one entry of the catalogue."""

    credit: str
    licence: str
    repository: str
    commit: str
    folder: str  # in the repository
    files: dict[str, str]  # the SHA-256 of each, by its path in that folder


def models_folder() -> Path:
    """Return where tests and benchmarks look for the models. The folder may not exist."""
    if os.environ.get("HKTEX_MODELS"):
        return Path(os.environ["HKTEX_MODELS"])
    own = ROOT / "models"
    # Several checkouts can use one copy beside them.
    common = ROOT.parent / "shared" / "models"
    return common if common.is_dir() and not own.is_dir() else own


def main_files() -> dict[str, Path]:
    """Return the file that opens each model of the catalogue, by the model's name."""
    return {
        Path(name).name: models_folder() / name / file
        for name, model in json.loads(CATALOGUE.read_text("utf-8")).items()
        for file in model["files"]
        if file.endswith((".glb", ".gltf", ".obj"))
    }


def _fetch(address: str, checksum: str, path: Path) -> None:
    """Write a file, unless it is there already. Nothing is written that fails its checksum."""
    if path.exists() and hashlib.sha256(path.read_bytes()).hexdigest() == checksum:
        return
    with urllib.request.urlopen(address, timeout=TIMEOUT_SECONDS) as answer:
        data = answer.read(MOST_BYTES)
    if hashlib.sha256(data).hexdigest() != checksum:
        raise OSError("its checksum is not the catalogue's")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + ".part")
    partial.write_bytes(data)
    partial.replace(path)


def fetch_models(models: dict[str, Model], folder: Path, host: str = HOST) -> list[str]:
    """Fetch each model into a folder of its name. Return a sentence for each file that failed."""
    failures = []
    for name, model in models.items():
        home = f"{model['repository']}/{model['commit']}/{model['folder']}"
        for file, checksum in model["files"].items():
            address = f"{host}/{quote(f'{home}/{file}')}"
            try:
                _fetch(address, checksum, folder / name / file)
            except OSError as error:
                failures.append(f"{name}: {address} was not fetched: {error}.")
    return failures


def credits_of(models: dict[str, Model]) -> str:
    """Return a Markdown page that says whose work each model is."""
    lines = ["# Credits", "", "| Model | By | Licence | Copied from |", "|---|---|---|---|"]
    for name, model in models.items():
        lines.append(f"| {name} | {model['credit']} | {model['licence']} | {model['repository']} |")
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", metavar="NAME", help="fetch these models alone")
    parser.add_argument("--folder", type=Path, default=ROOT / "models")
    parser.add_argument("--host", default=HOST, help="a mirror with the same paths")
    parser.add_argument("--catalogue", type=Path, default=CATALOGUE)
    arguments = parser.parse_args()
    catalogue = json.loads(arguments.catalogue.read_text("utf-8"))
    for name in set(arguments.only or ()) - set(catalogue):
        parser.error(f'there is no model "{name}". There are: {", ".join(catalogue)}')
    arguments.folder.mkdir(parents=True, exist_ok=True)
    (arguments.folder / "CREDITS.md").write_text(credits_of(catalogue), "utf-8")
    wanted = {name: catalogue[name] for name in arguments.only or catalogue}
    if failures := fetch_models(wanted, arguments.folder, arguments.host):
        sys.exit("\n".join(failures))
    print(
        f"{len(wanted)} models are in {arguments.folder}. They are other people's: see CREDITS.md."
    )


if __name__ == "__main__":
    main()
