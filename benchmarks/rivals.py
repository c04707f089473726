"""The default preset against image codecs, at equal bytes, for colour alone and for whole materials.

Results collect in a JSON file, so a run can be stopped, resumed and done in parts.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import suite
from image_codecs import CODECS, Rival, uv_bytes

import hktex
from hktex.fitting.goal import Goal
from hktex.utils.colour import psnr

KILOBYTES = 30, 100, 300, 1000
KINDS = "colour", "whole"
VIEW_SIZE, VIEW_SAMPLES = 512, 8


class Contest:
    def __init__(self, path: Path, kind: str, most_bytes: int, with_views: bool) -> None:
        self.model = suite.image_colour_only(path) if kind == "colour" else hktex.read_model(path)
        self._groups, self._with_views = self.model.survey()[0], with_views
        sampler = self.model.sampler(self._groups)
        self._goal = Goal.of(self.model.mesh, sampler, sampler.layout)
        self._rival = cache(lambda codec: Rival(self.model, self._groups, codec, most_bytes))

    def _figures(self, sample, scene) -> list[float]:
        """The surface PSNR of the weighted error; then a lit view's PSNR and FLIP."""
        by_channel, layout = self._goal.measure(sample).psnr, self._goal.layout
        errors = np.repeat(
            [10 ** (-figure / 10) for figure in by_channel.values()],
            [width for _, width in layout.channels],
        )
        figures = [psnr(float(errors @ self._goal.channel_weights()))]
        if self._with_views:
            from hktex.rendering import asset_scenes, pictures
            from hktex.rendering.scene import studio_light

            scenes = asset_scenes.source_scene(self.model, studio_light()), scene(studio_light())
            views = pictures.compare_scenes(scenes, VIEW_SIZE, VIEW_SAMPLES).figures
            figures += [views["psnr"], views["flip"]]
        return figures

    def kernels(self, budget: int) -> list[float]:
        from hktex.rendering.pictures import kernel_scene

        texture = hktex.fit_model(self.model, max_bytes=budget)
        return self._figures(texture.sample_all, lambda light: kernel_scene(texture, light))

    def codec(self, name: str, budget: int) -> list[float] | None:
        """Interpolated to the budget, in the rival's favour."""
        from hktex.rendering.asset_scenes import source_scene

        found = self._rival(name).around(budget)
        rows = [
            self._figures(
                model.sampler(self._groups), lambda light, model=model: source_scene(model, light)
            )
            for _, model in found
        ]
        sizes = np.log([size for size, _ in found])
        return [
            float(np.interp(np.log(budget), sizes, column)) for column in np.transpose(rows)
        ] or None


def cell(figures: list[float] | None) -> str:
    """A dash is a forfeit: nothing fits."""
    return (
        "; ".join(f"{value:.{digits}f}" for value, digits in zip(figures, (1, 1, 4), strict=False))
        if figures
        else "-"
    )


def main() -> None:
    parser = suite.parser(__doc__)
    parser.add_argument("--kilobytes", nargs="+", type=int, default=KILOBYTES)
    parser.add_argument("--codecs", nargs="+", choices=CODECS, default=list(CODECS))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--no-views", action="store_true", help="leave out the lit views")
    parser.add_argument("--out", type=Path, default=Path("out/rivals.json"))
    arguments = parser.parse_args()
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    results = json.loads(arguments.out.read_text()) if arguments.out.exists() else {}
    files = suite.chosen(arguments, (*suite.PBR_SET, *suite.FIRST_EIGHT))
    print("Each cell: surface dB; lit view dB; FLIP")
    suite.heading(
        "Model",
        "Fitted",
        "KB",
        "Kernels",
        *(f"{codec}, UVs {way}" for codec in arguments.codecs for way in ("free", "charged")),
    )
    for name, path in files.items():
        for kind in arguments.kinds:
            contest = Contest(path, kind, 1000 * max(arguments.kilobytes), not arguments.no_views)
            uvs = uv_bytes(contest.model)
            for budget in (1000 * size for size in arguments.kilobytes):
                cells = []
                for codec, size in [
                    ("", budget),
                    *((codec, budget - cost) for codec in arguments.codecs for cost in (0, uvs)),
                ]:
                    if (key := f"{name} {kind} {codec} {size} {arguments.no_views}") not in results:
                        results[key] = (
                            contest.codec(codec, size) if codec else contest.kernels(size)
                        )
                        arguments.out.write_text(json.dumps(results, indent=1))
                    cells.append(cell(results[key]))
                suite.row(name, kind, budget // 1000, *cells)


if __name__ == "__main__":
    main()
