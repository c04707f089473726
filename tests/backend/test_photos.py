"""Photographs as they come: poses and exposures off, things in the way, and a rough mesh."""

import json
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import shapes
import snapshots
from scipy import ndimage
from snapshots import MESH

import hktex
from hktex.cli.main import main
from hktex.gltf.kernel_meshes import read_kernel_meshes
from hktex.models import open_document
from hktex.photos import photo, sharpening, sight
from hktex.rendering.scene import stage_of
from hktex.sources.cameras import FROM_OPENGL, orbit
from hktex.sources.readers import views as view_reader
from hktex.surface.casting import Caster
from hktex.surface.lattice import Lattice
from hktex.utils.arrays import unit

pytestmark = pytest.mark.slow

SHORT = {"steps": 150, "view_steps": 20, "view_rays": 4096, "rounding_steps": 3}
POINTS = shapes.points(MESH)


@pytest.fixture(scope="module")
def lights():
    return [(camera, snapshots.light(camera)) for camera in snapshots.cameras()]


def fit(views, mesh=MESH, **settings):
    return hktex.fit_views(mesh, views, None, kernels=1500, settings=SHORT | settings)


def fidelity(texture):
    points = shapes.points(texture.mesh)
    got, wanted = texture.sample(*points), snapshots.pattern(texture.mesh.positions(*points))
    return shapes.psnr(got, wanted)


@pytest.fixture(scope="module")
def perfect(lights):
    return fit([snapshots.view(*pair) for pair in lights])


def test_perfect_pictures_are_left_as_they_are(perfect):
    assert fidelity(perfect) > 36 and perfect.report.notes == []
    for entry in perfect.report.pictures:
        assert entry["psnr"] > 38 and entry["left_out"] is None
        assert entry["turned_degrees"] + entry["warp_pixels"] + abs(entry["exposure_stops"]) < 1e-6


def test_poses_exposure_and_white_balance_are_found(lights):
    rng = np.random.default_rng(0)
    stops = rng.uniform(-0.4, 0.4, (len(lights), 1)) + rng.uniform(-0.1, 0.1, (len(lights), 3))
    stops -= stops.mean(0)
    views = [
        snapshots.view(snapshots.nudged(camera, rng), light * 2**own)
        for (camera, light), own in zip(lights, stops, strict=True)
    ]
    given = [one.camera.to_world.copy() for one in views]
    texture = fit(views)
    unaided = fit(views, refine_cameras=False, warp_pictures=False, match_exposure=False)
    found = texture.report.pictures
    gains = np.array([one["exposure_stops"] + np.log2(one["white_balance"]) for one in found])
    assert gains == pytest.approx(stops, abs=0.05)
    assert 0.5 < np.median([one["turned_degrees"] for one in found]) < 1.3
    assert texture.report.view_psnr > 38 > unaided.report.view_psnr + 10
    assert fidelity(texture) > 35 > fidelity(unaided) + 8
    assert texture.report.notes == [] and "The result is poor" in unaided.report.notes[0]
    assert np.array_equal(given, [one.camera.to_world for one in views])


def test_a_passer_by_and_a_highlight_are_outvoted_and_a_stray_is_named(lights, perfect):
    views = [snapshots.view(*pair) for pair in lights]
    views[3].image[20:, 55:68] = 200, 0, 0
    views[8].image[56:72, 56:72] = 255
    views[5] = replace(views[5], image=views[11].image)
    texture = fit(views)
    assert fidelity(texture) > fidelity(perfect) - 1
    assert [bool(one["left_out"]) for one in texture.report.pictures] == [
        index == 5 for index in range(len(views))
    ]
    assert (
        views[5].camera.name in texture.report.notes[0]
        and "does not agree" in texture.report.notes[0]
    )
    assert (
        texture.report.pictures[3]["outvoted_share"]
        > 0.05
        > texture.report.pictures[0]["outvoted_share"]
    )


def test_one_wrong_camera_is_the_only_one_to_move(lights, perfect):
    views = [snapshots.view(*pair) for pair in lights]
    views[6] = replace(views[6], camera=snapshots.nudged(views[6].camera, np.random.default_rng(1)))
    texture = fit(views)
    assert [one["turned_degrees"] > 0.1 for one in texture.report.pictures] == [
        index == 6 for index in range(len(views))
    ]
    assert fidelity(texture) > fidelity(perfect) - 1


def test_a_picture_or_a_mask_of_the_wrong_shape_is_named(lights):
    one = snapshots.view(*lights[0])
    for wrong in ({"image": one.image[1:]}, {"mask": np.ones((5, 5), bool)}):
        with pytest.raises(hktex.HKTexError, match=f'of camera "{one.camera.name}"'):
            fit([replace(one, **wrong)])


def test_blurred_pictures_count_for_less(lights, perfect):
    blurred = [
        snapshots.view(camera, ndimage.gaussian_filter(light, (2, 2, 0)))
        for camera, light in lights
    ]
    texture = fit([snapshots.view(*pair) for pair in lights] + blurred)
    assert fidelity(texture) > fidelity(perfect) - 1.5


def test_warps_take_up_a_rough_mesh(lights):
    views = [snapshots.view(*pair) for pair in lights]
    rough = hktex.Mesh(MESH.vertices * (1 + 0.03 * np.sin(5 * MESH.vertices[:, ::-1])), MESH.faces)
    warped, rigid = (fit(views, rough, warp_pictures=wanted).report for wanted in (True, False))
    assert warped.view_psnr > rigid.view_psnr + 1.5
    assert all(one["warp_pixels"] > 0.3 for one in warped.pictures)


def test_pictures_that_do_not_line_up_keep_their_contrast(monkeypatch):
    coarse = snapshots.pattern
    monkeypatch.setattr(snapshots, "pattern", lambda places: coarse(2.5 * places))
    rng, views = np.random.default_rng(0), []
    for camera in snapshots.cameras():
        # Too fine for a warp to take up.
        shifts = 7 * ndimage.gaussian_filter(rng.normal(size=(2, 128, 128)), (0, 2, 2))
        planes = np.moveaxis(snapshots.light(camera), 2, 0)
        light = [ndimage.map_coordinates(one, np.indices(one.shape) + shifts) for one in planes]
        views.append(snapshots.view(snapshots.nudged(camera, rng), np.dstack(light)))
    faces, here = POINTS
    there = 0.7 * here + 0.3 * np.roll(here, 1, 1)

    def contrast(colour):
        return np.abs(colour(faces, here) - colour(faces, there)).mean()

    source = contrast(lambda *point: snapshots.pattern(MESH.positions(*point)))
    restored = contrast(fit(views).sample) / source
    monkeypatch.setattr(sharpening, "GAIN", 0)
    plain = contrast(fit(views).sample) / source
    assert plain < 0.9 < restored < 1.1


def test_a_quality_grows_with_the_pictures_detail(lights):
    views = [snapshots.view(*pair) for pair in lights]
    low, high = (
        hktex.fit_views(MESH, views, None, quality=level, settings=SHORT)
        for level in ("low", "high")
    )
    assert high.kernels > 1.3 * low.kernels and fidelity(high) > fidelity(low)


def test_an_unlit_fit_needs_neither_llvm_nor_mitsuba(lights, tmp_path):
    mesh = snapshots.saved(tmp_path, [snapshots.view(*pair) for pair in lights[::3]])
    script = "import sys; sys.modules['mitsuba'] = None; from hktex.cli.main import main; main()"
    words = (
        "fit-views",
        mesh,
        "--cameras",
        tmp_path,
        "--light=unlit",
        "--kernels=200",
        "--preset=draft",
    )
    environment = {**os.environ, "DRJIT_LIBLLVM_PATH": str(tmp_path / "none")}
    printed = subprocess.check_output(
        [sys.executable, "-c", script, *words], env=environment, text=True
    )
    assert "0.jpg: " in printed and "camera turned by" in printed


def test_many_large_pictures_stay_in_their_files(lights, tmp_path, monkeypatch):
    snapshots.saved(tmp_path, [snapshots.view(*pair) for pair in lights[:2]])
    whole = hktex.read_views(tmp_path)
    monkeypatch.setattr(view_reader, "PIXELS_IN_MEMORY", 0)
    monkeypatch.setattr(photo, "MOST_BYTES_IN_ALL", 2 * 4 * 40**2)
    stored = hktex.read_views(tmp_path)
    assert vars(stored[0])["image"] is None and np.array_equal(stored[0].image, whole[0].image)
    assert stored[0].loaded(0.4).image.shape == (64, 64, 4)
    subject = photo.Subject(stage_of(MESH, None, "Z"))
    (small, _), _ = photo.working_copies(stored, subject, hktex.progress.Reporter())
    assert small.image.size <= 3 * 41**2
    small.trace_outline(subject, 1e4)
    places = subject.places(*POINTS)
    seen = small.observe(*places)
    got = sight.sample(small.image, seen.positions)[seen.trust > 0.9]
    assert shapes.psnr(got, snapshots.pattern(places[0])[seen.trust > 0.9]) > 17


@pytest.mark.parametrize("version", ["1.0.0", "1.2.4", "1.2.11"])
def test_meshrooms_cameras(tmp_path, version):
    distortion = 0.1, -0.02, 0, 0, 0.3
    # It is upright, as a phone's video is.
    camera = replace(
        snapshots.cameras(3, 64)[1], size=(64, 96), centre=(30, 35), distortion=distortion
    )
    snapshots.saved(tmp_path, [hktex.View(camera, np.zeros((96, 64, 3), np.uint8))])
    lens = {"type": "radial3", "pxFocalLength": camera.focal[0], "principalPoint": [30, 35]}
    pose = camera.to_world
    if version != "1.0.0":
        lens = {
            "type": "radial3",
            "focalLength": camera.focal[0] / 64 * 36,
            "sensorWidth": 36,
            "principalPoint": [-2, -13],
        }
        pose = FROM_OPENGL @ pose
    if version == "1.2.11":
        lens |= {"type": "pinhole", "distortionType": "radialk3", "undistortionType": "none"}
    root = {
        "version": version.split("."),
        "views": [
            {"path": f"D:/Zoë/{number}.jpg", "poseId": number, "intrinsicId": 7}
            for number in (0, 1)
        ],
        "intrinsics": [
            lens
            | {"intrinsicId": 7, "width": 64, "height": 96, "distortionParams": [0.1, -0.02, 0.3]}
        ],
        "poses": [
            {
                "poseId": 0,
                "pose": {
                    "transform": {
                        "rotation": pose[:3, :3].ravel().tolist(),
                        "center": pose[:3, 3].tolist(),
                    }
                },
            }
        ],
    }
    (tmp_path / "cache").mkdir()
    in_strings = json.loads(json.dumps(root), parse_int=str, parse_float=str)
    (read,) = hktex.read_views(shapes.write_json(tmp_path / "cache" / "cameras.sfm", in_strings))
    assert read.camera.name == "0.jpg"
    assert read.camera.project(MESH.vertices) == pytest.approx(camera.project(MESH.vertices))


def test_a_folder_with_nerfs_training_cameras_is_read(lights, tmp_path):
    snapshots.saved(tmp_path, [snapshots.view(*pair) for pair in lights[:2]])
    (tmp_path / "transforms.json").rename(tmp_path / "transforms_train.json")
    assert len(hktex.read_views(tmp_path)) == 2


def test_a_glb_keeps_its_size_and_its_place_in_the_world(lights, tmp_path, capsys):
    mesh = snapshots.saved(tmp_path, [snapshots.view(*pair) for pair in lights])
    out = tmp_path / "scan.glb"
    words = ["fit-views", mesh, "--cameras", tmp_path, "--light=unlit", "--preset=draft", "-o", out]
    assert main([*map(str, words), "--max-kb=16"]) == 0
    assert 11_000 < out.stat().st_size <= 16_000
    (kernels,) = read_kernel_meshes(open_document(out)).values()
    assert kernels.primitives[0].attributes.keys() == {"POSITION", "COLOR_0"}
    assert fidelity(kernels.texture) > 25
    assert (
        main([*map(str, words), "--max-kb=1"]) == 1
        and "Allow a larger size" in capsys.readouterr().err
    )


def test_a_glb_can_be_simplified(lights, tmp_path, capsys):
    mesh = snapshots.saved(tmp_path, [snapshots.view(*pair) for pair in lights])
    words = ["fit-views", mesh, "--cameras", tmp_path, "--light=unlit", "--preset=draft"]
    faces = len(MESH.faces) // 2
    words = [*map(str, words), "--kernels=1500", f"--simplify={faces}", "-o"]
    assert main([*words, str(tmp_path / "scan.hktex")]) == 1
    assert "must end in .glb" in capsys.readouterr().err

    assert main([*words, str(tmp_path / "scan.glb")]) == 0
    (kernels,) = read_kernel_meshes(open_document(tmp_path / "scan.glb")).values()
    light = kernels.texture
    assert 0.8 * faces < len(light.mesh.faces) <= faces
    assert fidelity(light) > 25


@pytest.mark.parametrize("mesh", [shapes.blob(), shapes.grid(1), shapes.cube(3)])
def test_the_caster_finds_what_testing_every_face_finds(mesh):
    rng, corners = np.random.default_rng(0), mesh.vertices[mesh.faces]
    origins = 2 * rng.normal(size=(300, 3))
    directions = unit(0.6 * rng.normal(size=(300, 3)) - origins)
    sides = np.moveaxis(corners[:, 1:] - corners[:, :1], 1, 2)
    systems = np.concatenate(
        np.broadcast_arrays(sides[None], -directions[:, None, :, None].repeat(2, 3)), 3
    )[..., :3]
    second, third, far = np.moveaxis(
        np.linalg.solve(systems, (origins[:, None] - corners[:, 0])[..., None])[..., 0], 2, 0
    )
    far[(second < 0) | (third < 0) | (second + third > 1) | (far <= 0)] = np.inf
    hits, hit = Caster(corners).hits(origins, directions), far.min(1) < np.inf
    assert 20 < hit.sum() < 300 and np.array_equal(hits.faces, np.where(hit, far.argmin(1), -1))
    ends = origins[hit] + directions[hit] * hits.distances[hit, None]
    assert mesh.positions(hits.faces[hit], hits.barycentrics[hit]) == pytest.approx(ends, abs=1e-5)


@pytest.mark.parametrize(
    "terms, fisheye",
    [((0.2, -0.1, 0.01, 0.02, 0.1, 0.05, 0.02, 0.1), False), ((0.1, 0.2, 0.3, 0.4), True)],
)
def test_the_compiled_lens_is_the_cameras(terms, fisheye):
    camera = replace(orbit(MESH.vertices, "Z", 10, 20, 99, 0.9), distortion=terms, fisheye=fisheye)
    blank = sight.Sight(sight.Lens.of(camera), *np.zeros((2, 2, 2, 2), np.float32))
    got = sight.observe(blank, MESH.vertices, MESH.vertices).positions
    assert got == pytest.approx(camera.project(MESH.vertices), abs=1e-3)


def test_a_lattice_holds_a_linear_function_exactly():
    lattice = Lattice(MESH, np.linspace(0.002, 0.05, len(MESH.faces)))
    nodes = MESH.positions(*lattice.points(np.arange(len(lattice))))
    assert lattice.interpolate(nodes, *POINTS) == pytest.approx(MESH.positions(*POINTS), abs=1e-5)
