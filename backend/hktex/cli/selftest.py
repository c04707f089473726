"""A tiny real fit, which proves an installation and compiles its CPU code."""

from dataclasses import replace

import numpy as np

from hktex.api.fitting import fit_model
from hktex.export import baking
from hktex.export.preview.building import build_preview
from hktex.sources.model import Layer, SourceModel
from hktex.surface.mesh import Mesh
from hktex.surface.overlay import Flattened, Overlay

LEAST_PSNR = 25


def _share(source: SourceModel) -> None:
    """Run the loops behind sheets and subdivision."""
    mesh = source.mesh
    uvs = source.mesh.vertices[source.mesh.faces, :2]
    tiled = Layer((1.0,) * 3, source.materials[0]["colour"].image, 3 * uvs, srgb=True)
    fit_model(
        replace(source, materials=[{"colour": tiled}]),
        kernels=200,
        settings={"steps": 10},
        device="cpu",
    )
    flat = Flattened(mesh, np.zeros(2, int), uvs)
    Overlay(flat, flat).beneath(np.arange(2), np.eye(3)[:2])


def self_test(everything: bool) -> list[str]:
    """Run a small fit, and return what went wrong, if anything.

    `everything` also runs the preview, baking and every image type.
    """
    corners = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.2]])
    faces = np.array([[0, 1, 2], [0, 2, 3]])
    mesh = Mesh(corners, faces)
    uvs = corners[faces, :2]
    ramp = np.dstack([*np.mgrid[0:256:16, 0:256:16], np.full((16, 16), 99)])

    def source(image: np.ndarray) -> SourceModel:
        layer = Layer((1.0,) * 3, image, uvs, srgb=True, wrap=("clamp", "clamp"))
        return SourceModel(
            mesh,
            np.zeros(2, int),
            [{"colour": layer, "normal": replace(layer, srgb=False, space="tangent")}],
        )

    try:
        texture = fit_model(source(ramp.astype(np.uint8)), kernels=50, preset="draft", device="cpu")
        if everything:
            build_preview(texture, np.arange(6).reshape(2, 3), np.arange(2))
            baking.bake(texture, uvs, 16)
            fit_model(
                source(ramp.astype(np.uint8)),
                kernels=50,
                quality="low",
                preset="draft",
                device="cpu",
            )
            _share(source(ramp.astype(np.uint8)))
            for kind in (np.uint16, np.float32):
                source(ramp.astype(kind)).survey()
    except Exception as error:
        return [f"A test fit failed: {error}."]
    psnr = texture.report.psnr or 0
    return [] if psnr >= LEAST_PSNR else [f"A test fit reached only {psnr:.1f} dB."]
