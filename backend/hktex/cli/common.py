"""What the subcommands share."""

import argparse
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hktex.errors import HKTexError
from hktex.progress import Progress
from hktex.utils import atomic

if TYPE_CHECKING:
    from hktex.utils.arrays import Array

Arguments = argparse.Namespace
Parser = argparse.ArgumentParser
QUALITIES = "low", "medium", "high"


class Outcome(NamedTuple):
    fields: dict[str, Any]
    lines: list[str]
    failed: bool = False


def add_command(commands: Any, name: str, run: Callable[[Arguments], Outcome]) -> Parser:
    parser: Parser = commands.add_parser(name, help=run.__doc__, description=run.__doc__)
    parser.add_argument(
        "--json", action="store_true", help="print one JSON object, and no progress bar"
    )
    parser.set_defaults(run=run)
    return parser


def positive(kind: Callable[[str], Any]) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        value = kind(text)
        if not 0 < value < float("inf"):
            raise argparse.ArgumentTypeError(f"{text} is not a number above 0")
        return value

    return number


def _setting(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name, json.loads(value)
    except ValueError:
        return name, value


def add_device(parser: Parser) -> None:
    parser.add_argument("--device", choices=("auto", "cpu", "cuda", "metal"), default="auto")


def add_pixels(parser: Parser) -> None:
    parser.add_argument(
        "--pixels",
        type=positive(int),
        metavar="N",
        help="the model's diagonal at the closest view that must look the same (default: 1024)",
    )


def add_fit_options(parser: Parser, from_uvs: bool = True) -> None:
    parser.add_argument(
        "--kernels",
        type=positive(int),
        metavar="N",
        help="the most kernels to use (default: 5000, or as many as a quality takes)",
    )
    parser.add_argument(
        "--max-kb",
        type=positive(float),
        metavar="N",
        help="a size that the file never exceeds; 1 KB is 1000 bytes",
    )
    parser.add_argument(
        "--quality",
        choices=QUALITIES,
        help="as many kernels as this look takes; medium looks the same as the source",
    )
    if from_uvs:
        add_pixels(parser)
        parser.add_argument(
            "--target-psnr",
            type=positive(float),
            metavar="DB",
            help="find a small file that reaches this",
        )
        parser.add_argument(
            "--colour-only",
            action="store_true",
            help="leave out every other channel of the material",
        )
    parser.add_argument(
        "--model", choices=("local", "spectral"), help="the kind of kernel (default: local)"
    )
    parser.add_argument(
        "--preset", choices=("draft", "standard", "high", "paper"), default="standard"
    )
    add_device(parser)
    parser.add_argument("--seed", type=int, default=0, metavar="N")
    parser.add_argument(
        "--with-mesh", action="store_true", help="embed the mesh, so that the file opens on its own"
    )
    parser.add_argument(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change one setting (docs/settings.md)",
    )


def add_convert_options(parser: Parser) -> None:
    parser.add_argument(
        "--images",
        choices=("avif", "webp", "never"),
        help="what a material gets where kernels cannot hold it, or are larger (default: avif)",
    )
    parser.add_argument(
        "--geometry",
        choices=("draco", "meshopt", "none"),
        help="how meshes are compressed; meshopt and none need no worker (default: draco)",
    )
    parser.add_argument(
        "--keep-uvs", action="store_true", help="keep every UV set, also where no image needs it"
    )
    parser.add_argument(
        "--plain",
        action="store_true",
        help="an ordinary GLB for any engine: no kernels, no required extension, and JPEG or PNG "
        "images of the least size that keeps the look",
    )
    add_simplify(parser)
    add_view(parser)


def add_view(parser: Parser) -> None:
    parser.add_argument(
        "--view",
        choices=("auto", "outside", "inside"),
        help="from where the look must hold; auto takes inside for a room or a level (default: auto)",
    )


def add_simplify(parser: Parser) -> None:
    parser.add_argument(
        "--simplify",
        type=positive(int),
        nargs="?",
        const=True,
        metavar="FACES",
        help="for sculpts and scans: simplify to so many triangles, or as far as the look allows, "
        "and put the shape into the kernels' normals",
    )


def fit_options(arguments: Arguments) -> dict[str, Any]:
    names = (
        "kernels",
        "quality",
        "pixels",
        "target_psnr",
        "colour_only",
        "preset",
        "device",
        "seed",
        "with_mesh",
    )
    return {
        **{name: getattr(arguments, name) for name in names if name in arguments},
        "model": arguments.model or ("spectral" if arguments.preset == "paper" else "local"),
        "max_bytes": arguments.max_kb and max(int(arguments.max_kb * 1000), 1),
        "settings": dict(arguments.set),
    }


def check_output(output: Path, *inputs: Path | None) -> None:
    atomic.check_writable(output)
    if any(path and path.exists() and output.exists() and path.samefile(output) for path in inputs):
        raise HKTexError(f'The output "{output}" is also an input. Choose another name.')


def add_light(parser: Parser, default: str) -> None:
    parser.add_argument(
        "--light",
        default=default,
        help=(
            '"unlit", "studio", a brightness, R,G,B, or an equirectangular image (default: '
            f"{default})"
        ),
    )


def read_light(text: str) -> "Array | None":
    import numpy as np

    from hktex.rendering.scene import studio_light
    from hktex.sources.lookup import full_scale
    from hktex.sources.readers.images import read_image
    from hktex.utils.colour import to_linear

    if text in ("unlit", "studio"):
        return studio_light() if text == "studio" else None
    try:
        light = np.broadcast_to(np.array(text.split(","), np.float32), (1, 1, 3))
    except ValueError:
        pixels = read_image(Path(text))[..., :3]
        light = pixels if pixels.dtype.kind == "f" else to_linear(pixels / full_scale(pixels))
    if not 0 < light.max() < np.inf or light.min() < -0.01:
        raise HKTexError(f'The light "{text}" is black, negative or infinite.')
    return light


@contextmanager
def progress_bar(arguments: Arguments) -> Iterator[Callable[[Progress], None]]:
    from tqdm import tqdm

    layout = "{desc:<20}{percentage:3.0f}% |{bar}| {elapsed}{postfix}"
    with tqdm(
        total=1.0, bar_format=layout, leave=False, disable=True if arguments.json else None
    ) as bar:

        def update(progress: Progress) -> None:
            bar.set_description_str(progress.stage, refresh=False)
            if progress.psnr is not None:
                bar.set_postfix_str(
                    f"{progress.psnr:.1f} dB, {progress.kernels} kernels", refresh=False
                )
            bar.update(min(progress.fraction, 0.9999) - bar.n)

        yield update
