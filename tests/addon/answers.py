"""Share the backend's answers between the tests of one run, and between its Blenders.

Most tests convert one of a few objects, and each Blender sends the same bytes for it. The real
backend answers each distinct job once. A job that differs in any byte is run anew.
"""

import hashlib
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np

RESULTS = "result.json", "result.npz", "result.hktex"
# Other jobs read or write files outside their folder.
SHARED_KINDS = '"kind": "fit', '"kind": "retouch'


def _digest(folder):
    digest = hashlib.sha256((folder / "job.json").read_bytes())
    with np.load(folder / "job.npz") as arrays:
        for name in sorted(arrays):
            values = arrays[name]
            digest.update(f"{name} {values.dtype} {values.shape}".encode() + values.tobytes())
    if (folder / "job.hktex").exists():
        digest.update((folder / "job.hktex").read_bytes())
    return digest.hexdigest()


def shared(run):
    """Return `run`, which starts the backend on a job's folder, with a memory of its answers."""
    store = os.environ.get("HKTEX_TEST_ANSWERS")

    def run_once(command, folder, label):
        job = (folder / "job.json").read_text("utf-8")
        if store is None or not any(kind in job for kind in SHARED_KINDS):
            return (yield from run(command, folder, label))
        known = Path(store, _digest(folder))
        if known.exists():
            shutil.copytree(known, folder, dirs_exist_ok=True)
            return
        yield from run(command, folder, label)
        new = Path(tempfile.mkdtemp(dir=store))
        for name in RESULTS:
            if (folder / name).exists():
                shutil.copy(folder / name, new)
        # Another Blender may have got there first.
        if not known.exists():
            new.rename(known)

    return run_once
