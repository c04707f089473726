"""Hand one job to the backend through a temporary folder."""

import hashlib
import json
import os
from typing import Any, NamedTuple

import numpy as np

from ..common import Array, Refusal
from ..protocol import (
    JOB_VERSION,
    Kind,
    RequestFields,
    ResultFields,
)
from . import backend, install
from .process import Task, job_folder, run


class Request(NamedTuple):
    fields: RequestFields
    arrays: dict[str, Any]
    payload: bytes | None = None


class Answer(NamedTuple):
    fields: ResultFields
    arrays: dict[str, Array]
    payload: bytes


def _parts_needed(kind: Kind, request: Request) -> list[str]:
    is_lit = kind == "fit_views" and "light" in request.arrays
    asked = [request.fields, *request.fields.get("parts", ())]
    is_spectral = any(one.get("options", {}).get("model") == "spectral" for one in asked)
    needs = {"views": is_lit, "spectral": is_spectral}
    return [part for part, is_needed in needs.items() if is_needed]


def run_job(kind: Kind, request: Request, label: str) -> Task[Answer]:
    python = backend.interpreter()
    notes = yield from install.fetch(_parts_needed(kind, request))
    with job_folder() as folder:
        fields = {"version": JOB_VERSION, "kind": kind, **request.fields}
        (folder / "job.json").write_text(json.dumps(fields), "utf-8")
        np.savez(folder / "job.npz", **request.arrays)
        if request.payload is not None:
            (folder / "job.hktex").write_bytes(request.payload)
        yield from run(
            [python, *backend.FLAGS, "-m", "hktex.jobs", str(folder), str(os.getpid())],
            folder,
            label,
        )
        if not (folder / "result.json").exists():
            raise Refusal(f'"{python}" gave no result. Choose a Python that has hktex installed.')
        with np.load(folder / "result.npz", allow_pickle=False) as stored:
            arrays = dict(stored)
        payload = folder / "result.hktex"
        result = json.loads((folder / "result.json").read_text("utf-8"))
        if notes:
            result["notes"] = [*result.get("notes", ()), *notes]
        return Answer(result, arrays, payload.read_bytes() if payload.exists() else b"")


def joint_request(requests: list[Request]) -> Request:
    """Return one request that holds those of several objects. Equal arrays are sent once."""
    arrays = {}
    aliases = {}
    first_names: dict[Any, str] = {}
    for number, request in enumerate(requests):
        for name, given in request.arrays.items():
            values = np.ascontiguousarray(given)
            key = values.shape, values.dtype, hashlib.sha256(values.data).digest()
            numbered = f"{number} {name}"
            if first_names.setdefault(key, numbered) == numbered:
                arrays[numbered] = given
            else:
                aliases[numbered] = first_names[key]
    return Request({"parts": [request.fields for request in requests], "aliases": aliases}, arrays)


def part_of(answer: Answer, number: int) -> Answer:
    """Return one mesh's part of the answer about a scene or a GLB, or raise why it has none."""
    fields = answer.fields["meshes"][str(number)]
    if "error" in fields:
        raise Refusal(fields["error"])
    fields["notes"] = [*fields.get("notes", ()), *answer.fields.get("notes", ())]
    prefix = f"{number} "
    arrays = {
        name.removeprefix(prefix): values
        for name, values in answer.arrays.items()
        if name.startswith(prefix)
    }
    return Answer(fields, arrays, arrays.pop("payload").tobytes())
