"""Mitsuba: rendering kernels beside a bitmap, and fitting from synthetic views."""

import tempfile
from pathlib import Path

import numpy as np
import suite

import hktex
from hktex.rendering.variant import mitsuba
from hktex.sources.cameras import orbit
from hktex.utils.colour import to_linear


def render_seconds(source, colour, uvs=None) -> float:
    """512 px, 16 samples, depth 3, with Mitsuba's own path tracer."""
    mi = mitsuba()
    mesh = source.mesh
    properties = mi.Properties()
    properties["bsdf"] = mi.load_dict({"type": "principled", "base_color": colour})
    shape = mi.Mesh(
        "model", mesh.faces.size, len(mesh.faces), properties, has_vertex_texcoords=uvs is not None
    )
    buffers = mi.traverse(shape)
    buffers["vertex_positions"] = mesh.vertices[mesh.faces].ravel()
    buffers["faces"] = np.arange(mesh.faces.size, dtype=np.uint32)
    if uvs is not None:
        buffers["vertex_texcoords"] = uvs.ravel()
    buffers.update()
    pose = orbit(mesh.vertices, source.up, 125, 15, 512, 1.25).to_world @ np.diag([-1, -1, 1, 1])
    film = {"type": "hdrfilm", "width": 512, "height": 512}
    sensor = {
        "type": "perspective",
        "fov": 40,
        "to_world": mi.ScalarTransform4f(pose),
        "film": film,
    }
    parts = {
        "integrator": {"type": "path", "max_depth": 3},
        "light": {"type": "constant"},
        "sensor": sensor,
    }
    scene = mi.load_dict({"type": "scene", "shape": shape, **parts})
    return suite.median_seconds(lambda: mi.render(scene, spp=16).numpy(), 3)


def main() -> None:
    parser = suite.parser(__doc__)
    parser.epilog = "Other words go to hktex fit-views, as in --preset paper."
    arguments, words = parser.parse_known_args()
    files = suite.chosen(arguments, ("spot", "cesium_man", "ycb_banana"))
    suite.heading(
        "Model",
        "Unseen views, dB",
        "Surface, dB",
        "Surface unseen",
        "KB",
        "Whole process, s",
        "Peak, MB",
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, path in files.items():
            report, seconds, megabytes = suite.measured_process(
                "-m",
                "hktex",
                "fit-views",
                path,
                "-o",
                Path(folder, "views.hktex"),
                "--json",
                *words,
            )
            suite.row(
                name,
                report["view_psnr"],
                report["psnr"],
                f"{report['unseen_share']:.1%}",
                report["bytes"] / 1000,
                seconds,
                round(megabytes),
            )

    name, path = next(iter(files.items()))
    source = hktex.read_model(path)
    layer = source.materials[0]["colour"]
    mi = mitsuba()
    bitmap = {
        "type": "bitmap",
        "bitmap": mi.Bitmap(to_linear(layer.image / 255).astype(np.float32)),
    }
    plain = render_seconds(source, bitmap, layer.uvs)
    kernels = render_seconds(source, hktex.fit_model(source).to_mitsuba())
    print(
        f"\nRendering {name}: bitmap {plain:.2f} s, kernels {kernels:.2f} s, ratio "
        f"{kernels / plain:.2f}"
    )


if __name__ == "__main__":
    main()
