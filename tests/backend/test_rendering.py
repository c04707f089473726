"""Real Mitsuba: the texture, gradients through the renderer, cameras and fitting from views."""

import json

import numpy as np
import pytest
import shapes
import trimesh
from PIL import Image
from scipy.spatial.transform import Rotation

import hktex
from hktex.api import views as multiview
from hktex.cli.main import main
from hktex.kernels.model import COLOUR
from hktex.rendering.pictures import kernel_scene
from hktex.rendering.rays import jittered
from hktex.rendering.scene import Scene, stage_of
from hktex.rendering.texture import kernel_lookup
from hktex.rendering.variant import jit_backend, mitsuba, vectors
from hktex.shading.jit import JitTable
from hktex.shading.table import Coefficients
from hktex.sources.cameras import FROM_OPENGL, Camera, View, all_around, orbit
from hktex.sources.model import Layer, SourceModel
from hktex.sources.pixel_rays import PixelRays
from hktex.surface.casting import Caster
from hktex.utils.colour import to_linear, to_srgb

WHITE = multiview.WHITE
FEW = {**shapes.QUICK, "view_steps": 12, "view_rays": 2048}


def test_to_mitsuba_on_the_callers_own_shape(fitted):
    mi, mesh = mitsuba(), fitted.mesh
    properties = mi.Properties()
    properties["bsdf"] = mi.load_dict({"type": "principled", "base_color": fitted.to_mitsuba()})
    shape = mi.Mesh("own", len(mesh.vertices), len(mesh.faces), properties)
    buffers = mi.traverse(shape)
    buffers["vertex_positions"] = mesh.vertices.ravel()
    buffers["faces"] = mesh.faces.astype(np.uint32).ravel()
    buffers.update()
    faces, weights = shapes.points(mesh, 500)
    places = mesh.positions(faces, weights)
    hit = mi.load_dict({"type": "scene", "shape": shape}).ray_intersect(
        mi.Ray3f(vectors(mi.Point3f, 3 * places), vectors(mi.Vector3f, -places))
    )
    assert (
        pytest.approx(to_linear(fitted.sample(faces, weights)), abs=1e-3)
        == np.array(hit.bsdf().eval_diffuse_reflectance(hit)).T
    )


@pytest.mark.slow
def test_gradients_through_the_renderer_match_finite_differences(model):
    kernels, mi = shapes.random_kernels(model, 60), mitsuba()
    table, start = shapes.table_of(model, kernels), kernels.values()
    footprints, jit = model.footprints(kernels, start), JitTable(jit_backend())
    scene = Scene(
        stage_of(model.mesh, WHITE, "Z", {"specular": [0.0]}),
        kernel_lookup(jit, slice(0, 3), srgb=True),
    )
    camera = orbit(model.mesh.vertices, "Z", 20, 10, 96, 1.3)
    rays = jittered(PixelRays.through(camera, camera.pixel_centres()), 2, 0)
    weights = (
        np.random.default_rng(0).normal(size=(12, 12, 3)).repeat(8, 0).repeat(16, 1).reshape(-1, 3)
    )

    def radiance(values, bases, differentiable=False):
        coefficients = Coefficients(footprints.geometry(values), values[:, COLOUR].copy(), bases)
        jit.load(table._replace(coefficients=coefficients), differentiable)
        return scene.radiance(rays, 0)

    def loss(values, bases=table.coefficients.bases):
        return (np.array(radiance(values.astype(np.float32), bases)).T * weights).sum()

    scene.backward(
        rays, 0, radiance(start, table.coefficients.bases, True), vectors(mi.Color3f, weights)
    )
    d_table = jit.gradient()
    gradient = np.hstack([footprints.backward(start, d_table.geometry), d_table.colours])
    units = np.hstack([model.step_units(kernels.shapes), np.ones((60, 3))])
    for column in range(9):
        step = 2e-3 * units * np.sign(gradient) * (np.arange(9) == column)
        assert (loss(start + step) - loss(start - step)) / 2 == pytest.approx(
            (gradient * step).sum(), rel=0.03
        ), column
    bases, step = table.coefficients.bases, 2e-3 * np.sign(d_table.bases)
    assert (loss(start, bases + step) - loss(start, bases - step)) / 2 == pytest.approx(
        (d_table.bases * step).sum(), rel=0.03
    )


@pytest.mark.slow
def test_cut_outs_glow_and_metal_reach_the_render():
    mesh = shapes.grid(1)

    def material(faces, weights):
        x, y, _ = mesh.positions(faces, weights).T
        right, top = (np.clip(20 * own - 9.5, 0, 1) for own in (x, y))
        return np.stack(
            [
                0 * x,
                0 * x,
                0 * x,
                1 - (1 - right) * top,
                (1 - right) * (1 - top),
                right * top,
                0 * x,
                0 * x,
            ],
            1,
        )

    channels = (("colour", 3), ("alpha", 1), ("metallic", 1), ("emission", 3))
    texture = shapes.quick_fit(
        mesh, material, channels=channels, up="Y", constants={"roughness": [0.2]}
    )
    picture = kernel_scene(texture, 0.5 * WHITE).render(orbit(mesh.vertices, "Y", 0, 0, 24), 256)
    hole, glow, metal, plastic = picture[[8, 8, 15, 15], [8, 15, 8, 15]]
    assert hole == pytest.approx([0.5] * 3, abs=0.05)
    assert glow == pytest.approx([1, 0, 0], abs=0.15)
    assert metal.max() < plastic.min() / 2


@pytest.mark.parametrize(
    ("distortion", "fisheye"),
    [((-0.2, 0.05, 0.01, -0.005), False), ((0.05, -0.01, 0.002, 0), True)],
)
def test_distortion_is_opencvs_and_inverts(distortion, fisheye):
    camera = Camera("a", np.eye(4), (640, 480), (500, 510), (330, 235), distortion, fisheye)
    x, y = 0.3, -0.4
    angle = np.arctan(0.5)
    if fisheye:
        seen = (
            np.array([x, y]) / 0.5 * (angle + 0.05 * angle**3 - 0.01 * angle**5 + 0.002 * angle**7)
        )
    else:
        radial = 1 - 0.2 * 0.25 + 0.05 * 0.25**2
        seen = np.array(
            [
                x * radial + 0.02 * x * y - 0.005 * (0.25 + 2 * x * x),
                y * radial + 0.01 * (0.25 + 2 * y * y) - 0.01 * x * y,
            ]
        )
    pixel = camera.project(np.array([[2 * x, 2 * y, 2]]))
    assert pixel[0] == pytest.approx(seen * [500, 510] + [330, 235])
    assert camera.directions(pixel)[0] == pytest.approx(np.array([x, y, 1]) / 1.25**0.5)


@pytest.fixture(scope="module")
def source():
    mesh = shapes.blob(4)
    tint = to_linear(0.5 + 0.35 * np.sin(3 * mesh.vertices + [0, 1, 2]))[mesh.faces]
    return SourceModel(
        mesh, np.zeros(len(mesh.faces), int), [{"colour": Layer((1.0,) * 3, tint=tint)}]
    )


@pytest.mark.slow
def test_synthetic_views(source):
    report = multiview.fit_synthetic_views(
        source, count=12, size=48, kernels=150, settings=FEW
    ).report
    assert report.view_psnr > 38
    assert report.psnr > 30
    assert report.unseen_share < 0.01


@pytest.mark.parametrize(("model", "device"), [("local", "cpu"), ("spectral", "llvm")])
@pytest.mark.slow
def test_path_replay_alone_learns_the_colours(source, model, device):
    cold = {
        **FEW,
        "warm_start": False,
        "view_rate": 1.5,
        "view_steps": 50,
        "view_samples": 2,
        "modes": 32,
    }
    report = multiview.fit_synthetic_views(
        source, count=8, size=32, kernels=100, model=model, device=device, settings=cold
    ).report
    assert report.psnr > 21


@pytest.fixture
def photographs(source, tmp_path):
    """Unlit pictures of the upper half through a distorting lens, with a smudge that a mask hides."""
    mesh, views = source.mesh, []
    caster, sampler = Caster(mesh.vertices[mesh.faces]), source.sampler()
    for folder in ("images", "masks", "sparse"):
        (tmp_path / folder).mkdir()
    for index, orbiting in enumerate(
        all_around(mesh.vertices, "Z", 16, 64, np.random.default_rng(0))[11:]
    ):
        camera = Camera(
            f"view {index}.png",
            orbiting.to_world,
            (72, 64),
            (85, 88),
            (38, 30),
            (0.9, 0.1, 0.02, 0.0),
        )
        faces, weights, _ = caster.hits(camera.position, camera.directions(camera.pixel_centres()))
        image = np.where(faces[:, None] >= 0, sampler(np.maximum(faces, 0), weights), 1).reshape(
            64, 72, 3
        )
        mask = np.full((64, 72), 255, np.uint8)
        image[26:38, 30:42] = mask[26:38, 30:42] = 0
        Image.fromarray(np.round(255 * image).astype(np.uint8)).save(
            tmp_path / "images" / camera.name
        )
        Image.fromarray(mask).save(tmp_path / "masks" / f"{camera.name}.png")
        views.append(camera)
    frames = [
        {
            "file_path": f"images/{own.name[:-4]}",
            "transform_matrix": (own.to_world @ FROM_OPENGL).tolist(),
        }
        for own in views
    ]
    lens = {
        "w": 72,
        "h": 64,
        "fl_x": 85,
        "fl_y": 88,
        "cx": 38,
        "cy": 30,
        "k1": 0.9,
        "k2": 0.1,
        "p1": 0.02,
    }
    shapes.write_json(tmp_path / "transforms.json", {**lens, "frames": frames})
    (tmp_path / "sparse" / "cameras.txt").write_text(
        "# Cameras\n7 OPENCV 72 64 85 88 38 30 0.9 0.1 0.02 0\n"
    )
    with (tmp_path / "sparse" / "images.txt").open("w") as lines:
        for index, camera in enumerate(views):
            to_camera = np.linalg.inv(camera.to_world)
            pose = [
                *np.roll(Rotation.from_matrix(to_camera[:3, :3]).as_quat(), 1),
                *to_camera[:3, 3],
            ]
            print(index, *pose, 7, camera.name, "\n" + "1.5 2.5 -1" * (index % 2), file=lines)
    return tmp_path


def test_nerf_and_colmap_describe_the_same_cameras(photographs):
    pairs = list(
        zip(hktex.read_views(photographs), hktex.read_views(photographs / "sparse"), strict=True)
    )
    assert len(pairs) == 5
    for nerf, colmap in pairs:
        assert nerf.camera.directions(nerf.camera.pixel_centres(9)) == pytest.approx(
            colmap.camera.directions(nerf.camera.pixel_centres(9))
        )
        assert np.array_equal(nerf.image, colmap.image)


def test_unlit_photographs_with_masks_and_an_unseen_side(source, photographs):
    views, mesh = hktex.read_views(photographs / "sparse", masks=photographs / "masks"), source.mesh
    texture = hktex.fit_views(mesh, views, None, kernels=200, settings=FEW)
    faces, weights = shapes.points(mesh)
    height, got = mesh.positions(faces, weights)[:, 2], texture.sample(faces, weights)
    assert shapes.psnr(got[height > 0.2], source.sampler()(faces, weights)[height > 0.2]) > 32
    assert 0.1 < texture.report.unseen_share < 0.5
    assert "No camera sees" in texture.report.notes[0]
    assert np.ptp(got[height < -0.6], axis=0).max() > 0.2


def test_the_command_fits_a_bare_mesh_to_photographs(source, photographs, capsys):
    bare = trimesh.Trimesh(source.mesh.vertices, source.mesh.faces, process=False)
    bare.export(photographs / "scan.ply")
    words = ["fit-views", photographs / "scan.ply", "--cameras", photographs, "--light", "unlit"]
    words += ["--masks", photographs / "masks", "--kernels", "200", "--json"]
    words += [f"--set={name}={value}" for name, value in FEW.items()]
    assert main(list(map(str, words))) == 0
    assert json.loads(capsys.readouterr().out)["view_psnr"] > 30


@pytest.mark.slow
def test_the_papers_recipe_for_views_learns_from_random_colours(source, photographs):
    views = hktex.read_views(photographs, masks=photographs / "masks")
    (faces, weights) = shapes.points(source.mesh)
    seen = source.mesh.positions(faces, weights)[:, 2] > 0.2
    points, figures = (faces[seen], weights[seen]), []
    for steps in (1, 250):
        few = {"view_steps": steps, "modes": 32, "power": 1.0, "rounding_steps": 2}
        texture = hktex.fit_views(
            source.mesh, views, None, kernels=1000, model="spectral", preset="paper", settings=few
        )
        figures.append(shapes.psnr(texture.sample(*points), source.sampler()(*points)))
    assert figures[0] < 15 and figures[1] > figures[0] + 6


def test_bad_views_are_named_before_fitting(source, photographs):
    root = json.loads((photographs / "transforms.json").read_text())
    for frame in root["frames"]:
        frame["transform_matrix"][0][3] += 500
    views = hktex.read_views(shapes.write_json(photographs / "far.json", root))
    stages = []
    with pytest.raises(hktex.HKTexError, match='"images/view 0" sees nothing.*Nor does any other'):
        hktex.fit_views(source.mesh, views, progress=lambda own: stages.append(own.stage))
    assert "Fitting" not in stages
    Image.new("RGB", (10, 10)).save(photographs / "images" / "view 3.png")
    with pytest.raises(hktex.HKTexError, match='view 3.png" is 10 x 10, but its camera is 72 x 64'):
        hktex.read_views(photographs)
    (photographs / "images" / "view 1.png").unlink()
    with pytest.raises(hktex.HKTexError, match='"view 1.png" is missing'):
        hktex.read_views(photographs / "sparse")


def test_a_blind_camera_is_left_out_and_a_far_mesh_fits_as_a_near_one(source, photographs):
    views, far = hktex.read_views(photographs, masks=photographs / "masks"), [5e5, 4.5e6, 100]
    for view in views:
        view.camera.to_world[:3, 3] += far
    views[2].camera.to_world[0, 3] += 500
    mesh = hktex.Mesh(source.mesh.vertices + far, source.mesh.faces)
    report = hktex.fit_views(mesh, views, None, kernels=200, settings=FEW).report
    assert '"images/view 2" sees nothing' in report.notes[0]
    assert report.view_psnr > 30


@pytest.mark.slow
def test_bright_hdr_pictures_are_not_clipped(source):
    mesh, light, grey = source.mesh, 20 * WHITE, [0.3, 0.5, 0.2]
    scene = Scene(stage_of(mesh, light, "Z"), lambda *_: grey)
    views = [
        View(own, scene.render(own, 64), srgb=False)
        for own in all_around(mesh.vertices, "Z", 6, 24, np.random.default_rng(0))
    ]
    texture = hktex.fit_views(mesh, views, light, kernels=20, settings=FEW)
    assert texture.sample(*shapes.points(mesh)).mean(0) == pytest.approx(
        to_srgb(np.array(grey)), abs=0.02
    )


@pytest.mark.slow
def test_a_fit_from_views_sets_a_variant_that_suits_it(source):
    mitsuba().set_variant("scalar_rgb")
    few = {**FEW, "view_steps": 1}
    report = multiview.fit_synthetic_views(
        source, count=12, size=24, kernels=50, settings=few
    ).report
    assert report.psnr > 20 and mitsuba().variant().endswith("_ad_rgb")
