"""Give meshes whose look has no images in the file a layout, and bake that look from its source."""

import numpy as np

from hktex.assets.mesh_baking import Baking, drop_unused_materials, use_baked
from hktex.assets.options import ConvertOptions
from hktex.assets.overrides import MeshOverride
from hktex.export import baking
from hktex.export.raster import new_layout, uv_areas
from hktex.gltf.document import Document
from hktex.gltf.kernel_meshes import face_ranges
from hktex.gltf.material_writer import SLOTS
from hktex.gltf.rewriting import Rewriter
from hktex.look.settings import LOOK
from hktex.look.viewing import Viewing
from hktex.progress import Reporter
from hktex.sources.mipmaps import MipFilter
from hktex.sources.overlaid import Field
from hktex.surface.mesh import Mesh
from hktex.utils.arrays import Array

SIDES = 32, 4096  # the least and the most texels of an image's side
MARGIN = 8  # texels by which an island is extended
USUAL_COVERAGE = 0.6  # of an image, by the islands of a new layout
LEAST_COVERAGE = 0.25  # of an image, by an artist's layout that is kept


def _side(mesh: Mesh, texel: float, coverage: float) -> int:
    """Return the side, a multiple of 16, at which texels have this length on the mesh."""
    return int(np.clip(16 * np.ceil(mesh.scale / texel / max(coverage, 1e-6) ** 0.5 / 16), *SIDES))


def _own_layout(override: MeshOverride, field: Field) -> Array | None:
    """Return a mesh's first UV set, bottom row first, if a bake can lie on it."""
    if not all("TEXCOORD_0" in one.attributes for one in override.primitives):
        return None
    uvs = np.concatenate([one.attributes["TEXCOORD_0"][one.faces] for one in override.primitives])
    uvs = uvs * [1, -1] + [0, 1]
    is_roomy = np.isfinite(uvs).all() and LEAST_COVERAGE < uv_areas(uvs).sum() <= 1.001
    return uvs if is_roomy and baking.layout_obstacle(field, uvs) is None else None


def with_baked_images(
    document: Document,
    overrides: dict[int, MeshOverride],
    viewings: dict[int, Viewing],
    options: ConvertOptions,
    report: Reporter,
) -> Document:
    """Return a document in which images, as fine as the view needs, show the overrides' looks."""
    rewriter = Rewriter(document)
    for number, (index, override) in enumerate(overrides.items()):
        report("Baking", number / len(overrides))
        source = override.source
        shown = [
            {name: 1.0 for name in source.textured_channels(faces[0]) if name in SLOTS}
            for faces in face_ranges(override.primitives)
        ]
        if not any(shown):
            for (_, entry), primitive in zip(
                rewriter.surfaces(index), override.primitives, strict=True
            ):
                rewriter.replace(entry, primitive)
            continue
        pixel = viewings.get(index, Viewing()).pixel_side(source.mesh, options.fit.view_pixels)
        texel = LOOK.texel_pixels * pixel / options.finer
        names = {"colour"}.union(*shown)
        # A sampler wants its normals last.
        groups = sorted((name for name in SLOTS if name in names), key=lambda one: "normal" in one)
        field = source.sampler(tuple(groups), MipFilter(texel))
        own = _own_layout(override, field)
        # Gaps of twice the usual width keep the islands apart in a smaller image too.
        spaced = _side(source.mesh, texel, USUAL_COVERAGE) // 2
        layout = new_layout(source.mesh, spaced) if own is None else own
        side = _side(source.mesh, texel, uv_areas(layout).sum())
        baked = baking.bake(field, layout, side, MARGIN, antialias=False)
        given = Baking(field, override.primitives, shown, np.arange(len(layout)), layout)
        use_baked(rewriter, index, given, baked, options.keep_uvs and own is None)
    drop_unused_materials(rewriter)
    return Document(document.path, rewriter.to_bytes())
