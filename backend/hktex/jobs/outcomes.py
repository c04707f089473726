"""What the kinds of job share: their outcome, and the preview that most of them end with."""

from typing import NamedTuple, cast

import numpy as np

from hktex.export.preview.building import Kept, build_preview
from hktex.jobs.folder import Job
from hktex.progress import Reporter
from hktex.texture import Texture, decode
from hktex.utils.arrays import Array
from hktex.utils.protocol import (
    ResultFields,
)

STORED = "The stored texture"


class Outcome(NamedTuple):
    result: ResultFields
    arrays: dict[str, Array]
    payload: bytes | None = None


def previewed(
    texture: Texture, arrays: dict[str, Array], report: Reporter, kept: Kept | None = None
) -> Outcome:
    report("Building the preview", 0.97)
    shader, preview = build_preview(texture, arrays["corners"], arrays["polygons"], kept)
    result = cast(ResultFields, texture.summary())
    result["shader"], result["constants"] = shader, texture.header.constants
    return Outcome(result, preview, texture.to_bytes())


def stored_texture(job: Job, report: Reporter) -> Texture:
    return decode(job.payload(), job.mesh(), STORED, report=report.part(0, 0.1))


def numbered(outcomes: dict[int, Outcome]) -> Outcome:
    """Return the outcomes of several meshes as one, each one's arrays named after its number."""
    arrays: dict[str, Array] = {}
    for number, outcome in outcomes.items():
        own = outcome.arrays | {"payload": np.frombuffer(outcome.payload or b"", np.uint8)}
        arrays |= {f"{number} {name}": values for name, values in own.items()}
    return Outcome(
        {"meshes": {str(number): one.result for number, one in outcomes.items()}}, arrays
    )
