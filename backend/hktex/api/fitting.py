"""Fit a texture to a colour function, or to a model's materials."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Unpack

from numpy.typing import ArrayLike

from hktex.channels import Channels
from hktex.fitting.meshes import fit_alone, fit_source
from hktex.fitting.options import FitKeywords, FitOptions
from hktex.fitting.surface_fit import SurfaceFit, make_field
from hktex.look.appearances import FieldAppearance
from hktex.look.source_field import ColourFunction, checked_values
from hktex.look.viewing import Viewing
from hktex.progress import Callback, Reporter
from hktex.sources.model import SourceModel
from hktex.surface.mesh import Mesh
from hktex.texture import Texture


def fit(
    mesh: Mesh,
    colour: ColourFunction,
    kernels: int | None = None,
    model: str = "local",
    seed: int = 0,
    *,
    max_bytes: int | None = None,
    target_psnr: float | None = None,
    preset: str = "standard",
    device: str = "auto",
    progress: Callback = None,
    channels: Channels | None = None,
    importance: ArrayLike | None = None,
    settings: Mapping[str, Any] | None = None,
    constants: dict[str, list[float]] | None = None,
    up: str = "Z",
    quality: str | None = None,
    viewing: Viewing | None = None,
    pixels: int | None = None,
) -> Texture:
    """Fit kernels to `colour(faces, barycentrics)`, which returns (n, C) values in 0..1.

    `kernels` is an upper bound: 5,000 unless `quality`, `max_bytes` or `target_psnr` decide. The
    result's `report` has the figures. docs/python.md describes every argument.
    """
    options = FitOptions(
        kernels=kernels,
        max_bytes=max_bytes,
        target_psnr=target_psnr,
        quality=quality,
        model=model,
        preset=preset,
        seed=seed,
        device=device,
        settings=settings,
        channels=channels,
        importance=importance,
        viewing=viewing,
        pixels=pixels,
    )
    given = constants or {}
    if not options.has_view:
        return SurfaceFit(mesh, colour, given, up, options).run(Reporter(progress))
    field = make_field(mesh, colour, channels)
    appearance = FieldAppearance(mesh, partial(checked_values, colour), field.channels, given)
    plan = partial(SurfaceFit, mesh, colour, given, up)
    return fit_alone(appearance, up, options, plan, Reporter(progress))


def fit_model(
    source: SourceModel,
    *,
    colour_only: bool = False,
    with_mesh: bool = False,
    progress: Callback = None,
    **options: Unpack[FitKeywords],
) -> Texture:
    """Fit a model's colour and the other inputs that vary; `options` are those of `fit`.

    `with_mesh` keeps room under `max_bytes` for saving the mesh too.
    """
    request = FitOptions(colour_only=colour_only, with_mesh=with_mesh, **options)
    return fit_source(source, request, Reporter(progress))
