"""Fit the look of a dense model on a light mesh."""

from dataclasses import replace
from typing import Unpack

from hktex.errors import HKTexError
from hktex.fitting.checking import check_transfer
from hktex.fitting.meshes import fit_source
from hktex.fitting.options import FitKeywords, FitOptions
from hktex.fitting.surface_fit import appearance_of
from hktex.look.appearances import Appearance, FieldAppearance
from hktex.look.scene import scene_of
from hktex.look.viewing import Viewing, diagonal_of
from hktex.progress import Callback, Reporter
from hktex.sources.mipmaps import Pyramids
from hktex.sources.model import SourceModel
from hktex.sources.transferred import Donor, transferred
from hktex.surface.mesh import Mesh
from hktex.texture import Texture

READING_SHARE = 0.3  # of the work


def transfer(
    source: SourceModel | Texture,
    mesh: Mesh,
    *,
    reach: float | None = None,
    colour_only: bool = False,
    with_mesh: bool = False,
    progress: Callback = None,
    **options: Unpack[FitKeywords],
) -> Texture:
    """Return a texture on `mesh` that looks like `source`, whose shape goes into its normals.

    The two must lie in the same place, and neither needs UVs. `options` are those of `fit`. The
    quality is medium unless a count, a size or a PSNR is given. `reach` is how far from `mesh`
    the source may lie, in their units; by default it is measured.
    """
    if not isinstance(source, SourceModel | Texture):
        raise HKTexError(
            f"The source must be a hktex.SourceModel or Texture, not {type(source).__name__}."
        )
    if not isinstance(mesh, Mesh):
        raise HKTexError(f"The mesh must be a hktex.Mesh, not {type(mesh).__name__}.")
    if not any(options.get(name) for name in ("quality", "kernels", "max_bytes", "target_psnr")):
        options["quality"] = "medium"
    request = FitOptions(colour_only=colour_only, with_mesh=with_mesh, **options)
    viewing = request.viewing or Viewing(diagonal_of(mesh))
    pixel = viewing.pixel_side(mesh, request.view_pixels)
    report = Reporter(progress)
    if isinstance(source, Texture):
        donor = Donor(source, source.header.constants)
        dense: Appearance = FieldAppearance.of(source)
        up, notes = source.header.up, tuple[str, ...]()
    else:
        donor = Donor.of(source, pixel)
        dense = appearance_of(source, Pyramids())
        up, notes = source.up, source.notes
    model = transferred([donor], mesh, pixel, report.part(0, READING_SHARE), reach=reach).model(
        mesh, up
    )
    model = replace(model, notes=(*notes, *model.notes))
    texture = fit_source(model, replace(request, viewing=viewing), report.part(READING_SHARE, 1))
    shown = scene_of({0: FieldAppearance.of(texture)}, up)
    check_transfer(texture, scene_of({0: dense}, up), shown, request)
    return texture
