"""The default preset against image codecs, at equal bytes, for colour alone and for whole materials.

Results collect in a JSON file, so a run can be stopped, resumed and done in parts.
"""

import json
import sys
from collections import defaultdict
from functools import cache, partial
from pathlib import Path

import numpy as np
import suite
from image_codecs import CODECS, Rival, encoded, source_images, uv_bytes

import hktex
from hktex.fitting.source_field import SourceField
from hktex.rendering.asset_scenes import source_scene
from hktex.rendering.pictures import kernel_scene, picture, staged
from hktex.rendering.scene import Scene, studio_light
from hktex.sources.cameras import five_views
from hktex.sources.model import SourceModel
from hktex.utils.colour import psnr

KILOBYTES = 30, 100, 300, 1000
KINDS = "colour", "whole"
VIEW_SIZE, VIEW_SAMPLES = 512, 8


class LitView:
    """One picture of a model under the studio's light, scored on the model's pixels alone."""

    def __init__(self, model: SourceModel) -> None:
        scene = source_scene(model, studio_light())
        corners = scene.stage.corners.reshape(-1, 3)
        self._camera = five_views(corners, model.up, VIEW_SIZE)[0]
        self._wanted = picture(scene, self._camera, VIEW_SAMPLES)
        black = staged(model.mesh, model.up, {"colour": lambda _, x, *__: [0 * x]}, None)
        self._covered = picture(black, self._camera, VIEW_SAMPLES)[..., 0] < 0.5

    def figures(self, scene: Scene) -> list[float]:
        """PSNR and FLIP."""
        import flip_evaluator

        pictures = self._wanted, picture(scene, self._camera, VIEW_SAMPLES)
        wanted, got = (np.ascontiguousarray(one, np.float32) for one in pictures)
        flip = flip_evaluator.evaluate(wanted, got, "LDR", applyMagma=False)[0]
        error = ((wanted - got)[self._covered] ** 2).mean()
        return [psnr(float(error)), float(flip[self._covered].mean())]


class Contest:
    def __init__(self, model: SourceModel, most_bytes: int, with_views: bool) -> None:
        self.model = model
        self._groups = model.survey()[0]
        sampler = model.sampler(self._groups)
        self._field = SourceField.of(model.mesh, sampler, sampler.layout)
        self._view = cache(lambda: LitView(model)) if with_views else None
        images = cache(lambda: source_images(model, self._groups))
        self._rival = cache(lambda codec: Rival(model, images(), codec, most_bytes))
        self._scored: dict[tuple[str, int], list[float]] = {}

    def _figures(self, sample, scene) -> list[float]:
        """The surface PSNR of the weighted error; then a lit view's PSNR and FLIP."""
        by_channel, layout = self._field.measure(sample).psnr, self._field.layout
        errors = np.repeat(
            [10 ** (-figure / 10) for figure in by_channel.values()],
            [width for _, width in layout.channels],
        )
        surface = psnr(float(errors @ self._field.channel_weights()))
        return [surface, *(self._view().figures(scene(studio_light())) if self._view else ())]

    def kernels(self, budget: int) -> list[float] | None:
        try:
            texture = hktex.fit_model(self.model, max_bytes=budget)
        except hktex.HKTexError as error:
            print(error, file=sys.stderr)
            return None
        return self._figures(texture.sample_all, partial(kernel_scene, texture))

    def codec(self, name: str, budget: int) -> list[float] | None:
        """Interpolated to the budget, in the rival's favour."""
        found = self._rival(name).around(budget)
        for size, model in found:
            if (name, size) not in self._scored:
                sampler = model.sampler(self._groups)
                self._scored[name, size] = self._figures(sampler, partial(source_scene, model))
        rows = [self._scored[name, size] for size, _ in found]
        sizes = np.log([size for size, _ in found])
        return [
            float(np.interp(np.log(budget), sizes, column)) for column in np.transpose(rows)
        ] or None


def fitted_models(path: Path, kinds: list[str]) -> dict[str, SourceModel]:
    """A material that has only a colour is fitted once."""
    whole = hktex.read_model(path)
    models = {"colour": suite.image_colour_only(path), "whole": whole}
    if "colour" in kinds and whole.survey()[0] == ("colour",):
        del models["whole"]
    return {kind: model for kind, model in models.items() if kind in kinds}


def cell(figures: list[float] | None) -> str:
    """A dash is a forfeit: nothing fits."""
    return (
        "; ".join(f"{value:.{digits}f}" for value, digits in zip(figures, (1, 1, 3), strict=False))
        if figures
        else "-"
    )


def print_leads(leads: dict[tuple[str, int, str], list[np.ndarray]]) -> None:
    """Over the models on which both sides have a result, since a forfeit is not a win."""
    suite.heading("Fitted", "KB", "Rival", "Our mean lead: surface; lit; FLIP", "Surface wins")
    for (kind, kilobytes, rival), rows in sorted(leads.items()):
        wins = sum(row[0] > 0 for row in rows)
        suite.row(kind, kilobytes, rival, cell(list(np.mean(rows, 0))), f"{wins} of {len(rows)}")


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
    rivals = [f"{codec}, UVs {way}" for codec in arguments.codecs for way in ("free", "charged")]
    leads = defaultdict(list)
    print("Each cell: surface dB; lit view dB; FLIP")
    suite.heading("Model", "Fitted", "KB", "Kernels", *rivals)
    for name, path in files.items():
        encoded.cache_clear()
        for kind, model in fitted_models(path, arguments.kinds).items():
            contest = Contest(model, 1000 * max(arguments.kilobytes), not arguments.no_views)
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
                    cells.append(results[key])
                suite.row(name, kind, budget // 1000, *map(cell, cells))
                for rival, theirs in zip(rivals, cells[1:], strict=True):
                    if cells[0] and theirs:
                        leads[kind, budget // 1000, rival].append(np.subtract(cells[0], theirs))
    print_leads(leads)


if __name__ == "__main__":
    main()
