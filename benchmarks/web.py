"""Converted GLBs in Chromium, against their sources and against `gltf-transform optimize`.

The rival has meshopt geometry and no simplification. Its images are encoded again here, at the size
and quality that reach the kernels' rendered PSNR in the fewest bytes. It is judged against its own
geometry with the source's images, since its rounded vertices alone would hold it near 43 dB.
"""

import importlib
import io
import json
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import suite
from image_codecs import avif, webp
from PIL import Image

import hktex
from hktex.gltf.document import Document

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "web"))
browser = importlib.import_module("browser")
PIXELS = 1024  # probes, each of which stands for one pixel
SIDES = (256, 512, 1024, 2048)
MID_ANIMATION = {"time": 0.5}
ENCODERS = {"avif": partial(avif, speed=7), "webp": webp}
QUALITIES = {"avif": (25, 45, 62, 78, 90), "webp": (30, 60, 80, 92, 99)}


class Optimised:
    """What gltf-transform makes of a model, with its images open to change."""

    def __init__(self, program: list[str], source: Path, path: Path) -> None:
        words = ["--compress", "meshopt", "--simplify", "false", "--texture-compress", "false"]
        if not path.exists():
            subprocess.run(
                [*program, "optimize", source, path, *words], check=True, capture_output=True
            )
        self._data = path.read_bytes()
        document = Document(path)
        self._json = document.json
        self.images = [
            Image.open(io.BytesIO(document.image_file(index)))
            for index in range(len(self._json["images"]))
        ]
        self._rest = len(self._data) - sum(
            len(document.image_file(index)) for index in range(len(self.images))
        )

    def write(self, path: Path, kind: str, side: int, quality: int) -> int:
        """Returns the size that the file would have with its old images gone."""

        def encoded(image: Image.Image) -> bytes:
            small = image.convert("RGBA" if image.has_transparency_data else "RGB")
            small.thumbnail((side, side), Image.Resampling.LANCZOS)
            return ENCODERS[kind](small, quality)

        with ThreadPoolExecutor(2) as pool:
            files = list(pool.map(encoded, self.images))
        root = json.loads(json.dumps(self._json))
        binary = self._data[28 + struct.unpack_from("<I", self._data, 12)[0] :]
        for entry, data in zip(root["images"], files, strict=True):
            root["bufferViews"][entry["bufferView"]] |= {
                "byteOffset": len(binary),
                "byteLength": len(data),
            }
            entry["mimeType"] = f"image/{kind}"
            binary = binary + data + bytes(-len(data) % 4)
        root["buffers"][0]["byteLength"] = len(binary)
        text = json.dumps(root).encode()
        chunks = (b"JSON", text + b" " * (-len(text) % 4)), (b"BIN\0", binary)
        body = b"".join(struct.pack("<I", len(data)) + name + data for name, data in chunks)
        path.write_bytes(b"glTF" + struct.pack("<II", 2, 12 + len(body)) + body)
        return self._rest + sum(map(len, files))


def rival_size(
    stage, rival: Optimised, kind: str, wanted: np.ndarray, target: float, path: Path
) -> tuple[float, float]:
    """Its least size at the target, interpolated; or else that of its best picture. And that PSNR."""
    largest = max(max(image.size) for image in rival.images)
    best = np.inf
    closest = (0.0, 0)
    for side in [side for side in SIDES if side <= largest][::-1]:
        tried, rank = {}, 2
        while 0 <= rank < len(QUALITIES[kind]) and rank not in tried:
            size = rival.write(path, kind, side, QUALITIES[kind][rank])
            stage.load(path, **MID_ANIMATION)
            tried[rank] = browser.psnr(wanted, stage.picture(PIXELS)), size
            rank += -1 if tried[rank][0] >= target else 1
            if rank not in tried and max(tried.values())[0] < target - 3:
                break
        figures, sizes = np.transpose(sorted(tried.values()))
        closest = max(closest, *tried.values())
        if figures[-1] < target:
            break
        best = min(best, float(np.exp(np.interp(target, figures, np.log(sizes)))))
    return (best, target) if best < np.inf else closest[::-1]


def timings(stage, paths: list[Path], turns: int = 3) -> np.ndarray:
    """For each file, the median milliseconds to its first frame and of a frame, and its video MB."""
    runs = []
    for path in paths * turns:
        loaded = stage.load(path, **MID_ANIMATION)
        stage.call("frameMilliseconds", 512)
        runs.append(
            [
                loaded["milliseconds"],
                stage.call("frameMilliseconds", PIXELS),
                loaded["videoBytes"] / 1e6,
            ]
        )
    return np.median(np.reshape(runs, (turns, len(paths), 3)), 0)


def main() -> None:
    parser = suite.parser(__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("out/web"), help="GLBs that are here are used again"
    )
    parser.add_argument(
        "--gltf-transform", nargs="+", default=["npx", "--yes", "@gltf-transform/cli"]
    )
    parser.add_argument("--turns", type=int, default=3)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    files = suite.chosen(arguments, suite.PBR_SET)
    ratios = []
    suite.heading(
        "Model",
        "KB",
        "dB",
        "An eighth, dB: source; kernels",
        "AVIF, KB",
        "WebP, KB",
        "First frame, ms: WebP; kernels",
        "Frame, ms",
        "Video MB",
    )
    with browser.stage() as stage:
        for name, source in files.items():
            if not (ours := arguments.out / f"{name}.glb").exists():
                ours.write_bytes(hktex.convert(source).data)
            stage.load(source, frame=True, **MID_ANIMATION)
            wanted = stage.picture(PIXELS)
            small = [stage.picture(PIXELS // 8)]
            stage.load(ours, **MID_ANIMATION)
            figure = browser.psnr(wanted, stage.picture(PIXELS))
            small = [
                browser.psnr(browser.reduced(wanted, 8), one)
                for one in (*small, stage.picture(PIXELS // 8))
            ]
            rival = Optimised(
                arguments.gltf_transform, source, arguments.out / f"{name}-optimised.glb"
            )
            scratch = arguments.out / "rival.glb"
            stage.load(arguments.out / f"{name}-optimised.glb", **MID_ANIMATION)
            wanted = stage.picture(PIXELS)
            sizes = [rival_size(stage, rival, kind, wanted, figure, scratch) for kind in ENCODERS]
            ratios.append([ours.stat().st_size / size for size, _ in sizes])
            rival.write(scratch, "webp", 1024, 80)
            times = timings(stage, [scratch, ours], arguments.turns)
            suite.row(
                name,
                round(ours.stat().st_size / 1000),
                figure,
                "{:.1f}; {:.1f}".format(*small),
                *(
                    f"{size / 1000:.0f}" + f" at {reached:.1f} dB" * (reached < figure)
                    for size, reached in sizes
                ),
                *("{:.0f}; {:.0f}".format(*column) for column in times.T),
            )
    print(
        "\nOur size over AVIF's and WebP's, in the geometric mean: {:.2f} and {:.2f}".format(
            *np.exp(np.log(ratios).mean(0))
        )
    )


if __name__ == "__main__":
    main()
