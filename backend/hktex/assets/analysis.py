"""The first step of a conversion: what the scene holds, how it is seen, and how it looks."""

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

from hktex.assets.decals import coarsest_steps
from hktex.assets.images.reduction import reduce_images
from hktex.assets.images.sizes import ImageSizes
from hktex.assets.obstacles import find_obstacles, textured_materials
from hktex.assets.options import ConvertOptions
from hktex.assets.overrides import MeshOverride
from hktex.assets.sharing import Sharing, find_sharing
from hktex.assets.simplifying.scene import simplify_scene
from hktex.assets.unwrapping import with_baked_images
from hktex.errors import HKTexError
from hktex.gltf.document import Document
from hktex.gltf.extensions import refuse_unsafe_extensions
from hktex.gltf.rewriting import REPLACED
from hktex.gltf.scene import materials_of, surfaces_of
from hktex.look.check import Reference
from hktex.look.documents import document_scene
from hktex.look.viewing import Viewing
from hktex.look.views import Views
from hktex.progress import Reporter
from hktex.sources.mipmaps import Pyramids
from hktex.utils.arrays import Array


@dataclass(frozen=True)
class Analysis:
    document: Document
    options: ConvertOptions
    reference: Reference  # pictures of the source
    sharing: Sharing
    overrides: dict[int, MeshOverride]
    textured: frozenset[int]  # the materials that have images, or a look that needs kernels
    obstacles: dict[int, str]  # why some of those must keep their images
    images: ImageSizes
    pyramids: Pyramids
    notes: list[str]
    # By mesh: the (F, 3, 3) encoded light near its corners, for the fallback.
    fallback_light: dict[int, Array] = field(default_factory=dict)

    @cached_property
    def originals(self) -> list[int]:
        """Return the first of each set of meshes that are copies of each other."""
        return sorted(set(self.sharing.originals.values()))

    @cached_property
    def twin_materials(self) -> set[int]:
        """Return the materials whose fallback is one colour, as vertex colours would part twins."""
        entries = (
            entry for mesh in self.sharing.twins for entry in surfaces_of(self.document, mesh)
        )
        return {index for entry in entries for index in materials_of(entry)}

    def viewing(self, mesh: int) -> Viewing:
        """Return how a mesh's triangles are seen, before they are rounded and reordered."""
        if mesh in self.overrides and (own := self.overrides[mesh].viewing) is not None:
            return own
        return self.sharing.viewings.get(mesh) or Viewing(area_share=1 / len(self.originals))


def analyse(
    document: Document,
    options: ConvertOptions,
    overrides: dict[int, MeshOverride],
    report: Reporter,
) -> Analysis:
    """Analyse a document. `overrides` give some of its meshes another look, on the same triangles."""
    report("Looking at the source", 0)
    refuse_unsafe_extensions(document, REPLACED)
    all_meshes = range(len(document.json.get("meshes", [])))
    meshes = [mesh for mesh in all_meshes if surfaces_of(document, mesh)]
    if not meshes:
        raise HKTexError(f'"{document.path.name}" has no triangles.')
    pyramids = Pyramids()
    models = {mesh: override.source for mesh, override in overrides.items()}
    views = Views(document_scene(document, pyramids, models), options.fit.view_pixels, options.view)
    if reduce_images(document, views):
        views.scene = document_scene(document, pyramids, models)
    viewings = views.viewings
    sharing = find_sharing(document, meshes, viewings, coarsest_steps(views))
    textured = textured_materials(document)
    for mesh in overrides:
        textured |= {entry["material"] for entry in surfaces_of(document, mesh)}
    return Analysis(
        document=document,
        options=options,
        reference=Reference(views),
        sharing=sharing,
        overrides=overrides,
        textured=frozenset(textured),
        obstacles=find_obstacles(document),
        images=ImageSizes(document, viewings, options, pyramids),
        pyramids=pyramids,
        notes=[],
    )


def simplified(analysis: Analysis, report: Reporter) -> Analysis:
    """Return the analysis of a scene whose meshes are simplified where they allow it."""
    document = analysis.document.with_json(copy.deepcopy(analysis.document.json))
    meshes, notes = simplify_scene(
        document, analysis.sharing, analysis.obstacles, analysis.overrides, analysis.options, report
    )
    entries = [entry for mesh in meshes for entry in surfaces_of(document, mesh)]
    painted = {entry["material"] for entry in entries if "COLOR_0" in entry["attributes"]}
    # Its materials are numbered anew, and the images are weighed by those numbers.
    viewings = analysis.reference.views.viewings
    return replace(
        analysis,
        document=document,
        overrides=analysis.overrides | meshes,
        textured=analysis.textured | painted,
        images=ImageSizes(document, viewings, analysis.options, analysis.pyramids),
        notes=notes,
    )


def with_images_only(analysis: Analysis, reason: str, report: Reporter) -> Analysis:
    """Return the analysis of a scene in which no material gets kernels, for a reason.

    The looks of the overrides are baked to new images. The source stays the one that was looked at.
    """
    document, sharing = analysis.document, analysis.sharing
    viewings = dict(analysis.reference.views.viewings)
    if analysis.overrides:
        overrides = {
            mesh: analysis.overrides[first]
            for mesh, first in sharing.originals.items()
            if first in analysis.overrides
        }
        viewings |= {
            mesh: analysis.viewing(sharing.originals[mesh]) for mesh in overrides.keys() & viewings
        }
        document = with_baked_images(document, overrides, viewings, analysis.options, report)
        steps = {mesh: sharing.coarsest_steps[sharing.originals[mesh]] for mesh in viewings}
        sharing = find_sharing(document, list(sharing.originals), viewings, steps)
    textured = frozenset(textured_materials(document))
    return replace(
        analysis,
        document=document,
        sharing=sharing,
        overrides={},
        textured=textured,
        obstacles=dict.fromkeys(textured, reason),
        images=ImageSizes(document, viewings, analysis.options, analysis.pyramids),
    )
