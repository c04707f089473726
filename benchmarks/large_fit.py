"""The stool at 50,000 kernels, in turns with another checkout, and on one thread and two."""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np

import hktex

# Release 0.1 fits no normals.
CHANNELS = {
    "colour and roughness": ("colour", "roughness"),
    "with normals": ("colour", "roughness", "normal"),
}


def fit_in_child(path: str, *groups: str) -> None:
    model = hktex.read_model(path)
    hktex.fit(model.mesh, model.sampler(groups), 300, preset="draft")
    started = time.process_time()
    texture = hktex.fit(model.mesh, model.sampler(groups), 50_000)
    print(json.dumps({"cpu": time.process_time() - started, **texture.summary()}))


def main() -> None:
    # Not at the top: the child may run on a release that this module does not suit.
    import suite

    parser = suite.parser(__doc__)
    parser.add_argument("--against", type=Path, help="the backend folder of another checkout")
    parser.add_argument("--turns", type=int, default=3)
    arguments = parser.parse_args()
    (path,) = suite.chosen(arguments, ("stool",)).values()
    runs = [("", kind, threads) for kind in CHANNELS for threads in (1, 2)]
    runs += [(str(arguments.against), "colour and roughness", 1)] if arguments.against else []
    reports = {run: [] for run in runs}
    for run in runs * arguments.turns:
        os.environ.update(PYTHONPATH=run[0], HKTEX_THREADS=str(run[2]))
        reports[run].append(suite.measured_process(__file__, "--child", path, *CHANNELS[run[1]])[0])
    suite.heading(
        "Code", "Channels", "Threads", "CPU, s", "Wall, s", "Colour, dB", "Roughness, dB", "KB"
    )
    for (code, kind, threads), own in reports.items():
        cpu, wall = (
            float(np.median([report[key] for report in own])) for key in ("cpu", "seconds")
        )
        figures = [f"{own[0]['channel_psnr'][name]:.2f}" for name in ("colour", "roughness")]
        suite.row(
            "other" if code else "this", kind, threads, cpu, wall, *figures, own[0]["bytes"] / 1000
        )


if __name__ == "__main__":
    fit_in_child(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main()
