"""Fits from perfect pictures and from spoiled ones, on views that they have not seen.

Run photograph_set.py first. Spoiled pictures are JPEGs on clutter, with poses off by 0.5° and 0.5 %
of the distance and exposures off by up to half a stop, and their mesh is decimated to a fifth.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import suite
import trimesh
from PIL import Image
from scipy import ndimage
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import hktex
from hktex.rendering.pictures import kernel_scene
from hktex.sources.cameras import FROM_OPENGL
from hktex.sources.pixel_rays import PixelRays
from hktex.sources.readers.images import to_bytes
from hktex.surface.casting import Caster
from hktex.utils.arrays import unit
from hktex.utils.colour import psnr, to_linear, to_srgb

OUT = Path(__file__).resolve().parents[1] / "out" / "photographs"
DEGREES = 0.5  # by which a spoiled pose is turned
SHIFT = 0.005  # by which it is moved, in shares of its distance
STOPS = 0.5  # the most by which an exposure is off
JPEG_QUALITY = 90
EDGE_SHARE = 0.1
# Whether the pictures are spoiled, and whether the mesh is decimated.
CASES = {"perfect": (False, False), "decimated": (False, True), "spoiled": (True, True)}


def clutter(side: int, rng: np.random.Generator) -> np.ndarray:
    tiles = (
        rng.random((count, count, 3)).repeat(-(-side // count), 0).repeat(-(-side // count), 1)
        for count in (7, 23, 90)
    )
    return np.prod([tile[:side, :side] for tile in tiles], 0) ** 0.6


def write_case(scene: dict, folder: Path, spoiled: bool, decimated: bool) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    prefix = "coarse_" * decimated
    count = len(scene["poses"]) - scene["unseen"]
    rng = np.random.default_rng(0)
    trimesh.Trimesh(scene[prefix + "vertices"], scene[prefix + "faces"], process=False).export(
        folder / "mesh.ply"
    )
    # No fit can know the mean exposure, so it is that of the truth.
    exposures = 2 ** rng.permutation(np.linspace(-STOPS, STOPS, count))
    frames = []
    for index, (picture, pose) in enumerate(
        zip(scene["pictures"][:count].astype(float), scene["poses"].copy(), strict=False)
    ):
        light = picture[..., :3] + (1 - picture[..., 3:]) * (
            clutter(len(picture), rng) if spoiled else 1
        )
        if spoiled:
            axis, way = unit(rng.normal(size=(2, 3)))
            pose[:3, :3] = (
                Rotation.from_rotvec(DEGREES * axis, degrees=True).as_matrix() @ pose[:3, :3]
            )
            pose[:3, 3] += SHIFT * way * np.linalg.norm(pose[:3, 3] - scene["vertices"].mean(0))
            light *= exposures[index]
        name = f"{index}.{'jpg' if spoiled else 'png'}"
        Image.fromarray(to_bytes(to_srgb(light))).save(folder / name, quality=JPEG_QUALITY)
        frames.append({"file_path": name, "transform_matrix": pose.tolist()})
    (folder / "transforms.json").write_text(
        json.dumps({"fl_x": float(scene["focal"]), "frames": frames})
    )


class Judge:
    """On the pixels that the source and the decimated mesh both cover."""

    def __init__(self, scene: dict) -> None:
        pictures, poses = (scene[name][-scene["unseen"] :] for name in ("pictures", "poses"))
        side = pictures.shape[1]
        focal = float(scene["focal"])
        cameras = [
            hktex.Camera("", pose @ FROM_OPENGL, (side, side), (focal, focal), (side / 2, side / 2))
            for pose in poses
        ]
        rays = PixelRays.joined(
            [PixelRays.through(camera, camera.pixel_centres()) for camera in cameras]
        )
        coarse = Caster(scene["coarse_vertices"][scene["coarse_faces"]]).hits(
            rays.origins, rays.directions
        )
        covered = (pictures[..., 3] > 0.99) & (coarse.faces >= 0).reshape(pictures.shape[:3])
        self.mask = ndimage.binary_erosion(covered, np.ones((1, 3, 3)))
        self.rays = rays[self.mask.ravel()]
        self.centre = scene["vertices"].mean(0)
        self.size = np.linalg.norm(np.ptp(scene["vertices"], axis=0))
        self.wanted = to_srgb(pictures[..., :3].astype(float).clip(0, 1)) * self.mask[..., None]

    def _moved(self, rays: PixelRays, motion: np.ndarray) -> PixelRays:
        turn = Rotation.from_rotvec(motion[:3]).as_matrix().T
        origins = (rays.origins - self.centre) @ turn + self.centre + motion[3:] * self.size
        return PixelRays(origins, rays.directions @ turn, rays.rights @ turn, rays.downs @ turn)

    def picture(self, texture: hktex.Texture, light: np.ndarray | None) -> np.ndarray:
        caster = Caster(texture.mesh.vertices[texture.mesh.faces])

        def colours(rays: PixelRays, samples: int) -> np.ndarray:
            faces, weights, _ = caster.hits(*rays.spread(samples, np.random.default_rng(0)))
            weights[faces < 0] = 1 / 3
            values = (
                to_linear(texture.sample(np.maximum(faces, 0), weights)) * (faces >= 0)[:, None]
            )
            hit = np.maximum((faces >= 0).reshape(-1, samples).sum(1), 1)
            return values.reshape(-1, samples, 3).sum(1) / hit[:, None]

        few = self.rays[::9]
        wanted = self.wanted[self.mask][::9]
        motion = least_squares(
            lambda step: (to_srgb(colours(self._moved(few, (step - 1) / 100), 2)) - wanted).ravel(),
            np.ones(6), diff_step=0.02, loss="soft_l1", f_scale=0.05, max_nfev=6,
        ).x  # fmt: skip
        rays = self._moved(self.rays, (motion - 1) / 100)
        shown = np.zeros_like(self.wanted)
        linear = (
            colours(rays, 16) if light is None else kernel_scene(texture, light).pixels(rays, 64, 0)
        )
        shown[self.mask] = to_srgb(linear.clip(0, 1))
        return shown

    def score(self, shown: np.ndarray) -> tuple[float, float]:
        """PSNR, and the mean slope of the steepest tenth of the pixels against that in the source."""
        inner = ndimage.binary_erosion(self.mask, np.ones((1, 3, 3)))
        wanted, got = (
            np.hypot(*(np.linalg.norm(np.gradient(picture, axis=axis), axis=3) for axis in (1, 2)))[
                inner
            ]
            for picture in (self.wanted, shown)
        )
        wanted, got = (
            np.sort(slopes)[-int(EDGE_SHARE * len(slopes)) :] for slopes in (wanted, got)
        )
        return psnr(float(((shown - self.wanted)[self.mask] ** 2).mean())), got.sum() / wanted.sum()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Other words go to hktex fit-views."
    )
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--light", choices=("unlit", "1"), default="unlit")
    parser.add_argument("--release", type=Path, help="fit with the hktex of another checkout")
    arguments, words = parser.parse_known_args()
    light = None if arguments.light == "unlit" else np.ones((1, 1, 3), np.float32)
    environment = os.environ | (
        {"PYTHONPATH": str(arguments.release / "backend")} if arguments.release else {}
    )
    suite.heading(
        "Model", "Pictures", "Unseen views, dB", "Edge contrast", "Own views, dB", "Kernels", "s"
    )
    for name in arguments.only or sorted(path.stem for path in OUT.glob("*.npz")):
        scene = dict(np.load(OUT / f"{name}.npz"))
        judge = Judge(scene)
        for case in arguments.cases:
            folder = OUT / name / case
            write_case(scene, folder, *CASES[case])
            command = (
                "fit-views",
                folder / "mesh.ply",
                "--cameras",
                folder,
                "--light",
                arguments.light,
                "--json",
            )
            report = json.loads(
                subprocess.check_output(
                    [sys.executable, "-m", "hktex", *command, *words], env=environment
                )
            )
            (folder / "report.json").write_text(json.dumps(report, indent=1))
            shown = judge.picture(
                hktex.load(
                    folder / "mesh.hktex",
                    hktex.read_model(folder / "mesh.ply", materials=False).mesh,
                ),
                light,
            )
            Image.fromarray(
                to_bytes(np.vstack([np.hstack(judge.wanted[:3]), np.hstack(shown[:3])]))
            ).save(folder.with_suffix(".png"))
            decibels, contrast = judge.score(shown)
            suite.row(
                name,
                case,
                decibels,
                f"{contrast:.2f}",
                report["view_psnr"],
                report["kernels"],
                round(report["seconds"]),
            )
            print(*report["notes"], sep="\n", file=sys.stderr)


if __name__ == "__main__":
    main()
