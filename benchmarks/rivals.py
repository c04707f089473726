"""The default preset against image codecs, at equal bytes, for colour alone and for whole materials.

Results collect in a CSV file, so a run can be stopped, resumed and done in parts.
"""

import itertools
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
import suite
from image_codecs import CODECS, Rival, encoded, source_images, uv_bytes
from rivals_page import Figures, Key, read_rows, tables, write_rows

import hktex
from hktex.look.source_field import SourceField
from hktex.rendering.asset_scenes import source_scene
from hktex.rendering.pictures import kernel_scene, picture, staged
from hktex.rendering.scene import Scene, studio_light
from hktex.sources.cameras import five_views
from hktex.sources.model import SourceModel
from hktex.utils.colour import psnr

KILOBYTES = 30, 100, 300, 1000
KINDS = "colour", "whole"
VIEW_SIZE = 512
VIEW_SAMPLES = 8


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
    def __init__(self, model: SourceModel, most_bytes: int) -> None:
        self.model = model
        self._groups = model.survey()[0]
        sampler = model.sampler(self._groups)
        self._field = SourceField.of(model.mesh, sampler, sampler.layout)
        self._view = cache(lambda: LitView(model))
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
        return [surface, *self._view().figures(scene(studio_light()))]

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


def main() -> None:
    parser = suite.parser(__doc__)
    parser.add_argument("--kilobytes", nargs="+", type=int, default=KILOBYTES)
    parser.add_argument("--codecs", nargs="+", choices=CODECS, default=list(CODECS))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--out", type=Path, default=Path("out/rivals.csv"))
    arguments = parser.parse_args()
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    results = read_rows(arguments.out)
    methods = [("Kernels", "free"), *itertools.product(arguments.codecs, ("free", "charged"))]
    for name, path in suite.chosen(arguments, (*suite.PBR_SET, *suite.FIRST_EIGHT)).items():
        encoded.cache_clear()
        for kind, model in fitted_models(path, arguments.kinds).items():
            contest = Contest(model, 1000 * max(arguments.kilobytes))
            charge = {"free": 0, "charged": uv_bytes(model)}
            for kilobytes, (method, uvs) in itertools.product(arguments.kilobytes, methods):
                key = Key(name, kind, kilobytes, method, uvs)
                if key in results:
                    continue
                size = 1000 * kilobytes - charge[uvs]
                figures = (
                    contest.kernels(size) if method == "Kernels" else contest.codec(method, size)
                )
                results[key] = Figures(*figures) if figures else None
                write_rows(results, arguments.out)
                suite.row(*key, *(figures or ()))
    print(tables(results))


if __name__ == "__main__":
    main()
