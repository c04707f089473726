"""The script that fetches the benchmark models, against a server on loopback."""

import hashlib
import json
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import fetch_models
import pytest

DATA = b"v 0 0 0\n"
CHECKSUM = hashlib.sha256(DATA).hexdigest()


@pytest.fixture
def fetch(tmp_path):
    home = tmp_path / "served" / "owner" / "name" / "abc" / "data"
    (home / "more").mkdir(parents=True)
    (home / "more" / "a b.obj").write_bytes(DATA)
    (home / "changed.obj").write_bytes(DATA + b"!")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "served")

    def run(*files):
        model = {"credit": "Its maker", "licence": "CC0 1.0", "repository": "owner/name"}
        model |= {"commit": "abc", "folder": "data", "files": dict.fromkeys(files, CHECKSUM)}
        (tmp_path / "list.json").write_text(json.dumps({"cow": model}))
        words = ["--catalogue", tmp_path / "list.json", "--folder", tmp_path / "got"]
        words += ["--host", f"http://127.0.0.1:{server.server_port}"]
        command = [sys.executable, fetch_models.__file__, *words]
        return subprocess.run(command, capture_output=True, text=True)

    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield run
        server.shutdown()


def test_files_arrive_with_their_credit_and_only_once(fetch, tmp_path):
    assert fetch("more/a b.obj").returncode == 0
    assert (tmp_path / "got" / "cow" / "more" / "a b.obj").read_bytes() == DATA
    assert "| cow | Its maker | CC0 1.0 |" in (tmp_path / "got" / "CREDITS.md").read_text()
    next((tmp_path / "served").rglob("a b.obj")).unlink()
    assert fetch("more/a b.obj").returncode == 0


def test_a_changed_or_missing_file_is_named_and_not_written(fetch, tmp_path):
    done = fetch("changed.obj", "gone.obj", "more/a b.obj")
    changed, gone = done.stderr.splitlines()
    assert done.returncode == 1
    assert "changed.obj" in changed and "checksum" in changed
    assert "gone.obj" in gone and "404" in gone
    assert [path.name for path in (tmp_path / "got" / "cow").iterdir()] == ["more"]


def test_the_catalogue_describes_the_models_at_hand(models):
    catalogue = json.loads(fetch_models.CATALOGUE.read_text("utf-8"))
    for name, model in catalogue.items():
        for file, checksum in model["files"].items():
            assert hashlib.sha256((models / name / file).read_bytes()).hexdigest() == checksum
