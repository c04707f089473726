"""Replace a whole asset's images by kernels, one mesh at a time."""

from collections import defaultdict
from dataclasses import replace

from hktex.assets.assembly import assemble
from hktex.assets.obstacles import find_obstacles, textured_materials
from hktex.assets.placement import placements
from hktex.assets.preparation import Prepared, prepare
from hktex.errors import HKTexError
from hktex.fitting.options import FitOptions
from hktex.fitting.quality.look import Viewing
from hktex.fitting.surface_fit import detail, fit_source
from hktex.gltf.document import Document, at
from hktex.gltf.material_reader import texture_paths
from hktex.gltf.rewriting import texture_images
from hktex.gltf.scene import surfaces_of
from hktex.progress import Reporter
from hktex.sources.model import SourceModel
from hktex.texture import Texture
from hktex.utils.colour import psnr

# A material that keeps its images also keeps its UVs, at about this many bytes a vertex.
UV_BYTES = 2.5
# A browser shades a pixel once, and so shows more of the error than a path tracer does.
BROWSER_HARSHNESS = 1.35
LEAST_BYTES = 450  # of a file with a handful of kernels
NAMING_BYTES = 190  # of the JSON that names such a file, on a mesh or a primitive


class Converter:
    """A converter holds the state of one conversion: which materials get kernels, and each mesh's
    fit.
    """

    def __init__(self, document: Document, options: FitOptions, report: Reporter) -> None:
        self._document = document
        self._options = options
        self._report = report
        self.textured = textured_materials(document)
        self.obstacles = find_obstacles(document)
        all_meshes = range(len(document.json.get("meshes", [])))
        self._meshes = [mesh for mesh in all_meshes if surfaces_of(document, mesh)]
        if not self._meshes:
            raise HKTexError(f'"{document.path.name}" has no triangles.')
        self._placements = placements(document)
        self._prepared: dict[int, Prepared] = {}
        self.textures: dict[int, Texture] = {}

    @property
    def _replaced(self) -> set[int]:
        return self.textured - self.obstacles.keys()

    @property
    def _sources(self) -> dict[int, SourceModel]:
        """Return the source of each mesh that gets kernels."""
        return {mesh: one.source for mesh, one in self._prepared.items() if one.source is not None}

    def prepare(self) -> None:
        """Prepare the meshes that are new, or that have a material which now keeps its images."""
        for mesh in self._meshes:
            earlier = self._prepared.get(mesh)
            if earlier and self.obstacles.keys().isdisjoint(earlier.materials):
                continue
            placement = self._placements.get(mesh)
            diagonal = placement.diagonal if placement else None
            self._prepared[mesh] = prepare(self._document, mesh, self._replaced, diagonal)
            self.textures.pop(mesh, None)

    def _area_share(self, mesh: int) -> float:
        """Return a mesh's part of the area of all that get kernels."""
        placed = [index for index in self._sources if index in self._placements]
        areas = {index: self._placements[index].area for index in placed}
        if not areas.get(mesh):
            return 1 / len(self._sources)
        return areas[mesh] / sum(areas.values())

    def _viewing(self, mesh: int) -> Viewing:
        viewing = Viewing(area_share=self._area_share(mesh), harshness=BROWSER_HARSHNESS)
        placement = self._placements.get(mesh)
        if placement is None:
            return viewing
        seen = placement.seen[self._prepared[mesh].origins]
        return replace(viewing, diagonal=placement.diagonal, face_weights=seen)

    def _room_for_kernels(self, max_bytes: int) -> int:
        self.textures.clear()
        names = sum(len(self._prepared[mesh].primitives) + 1 for mesh in self._sources)
        rest = len(self.assemble()[0]) + NAMING_BYTES * names
        least = rest + LEAST_BYTES * len(self._sources)
        if least > max_bytes:
            raise HKTexError(
                f"All but the kernels needs {least / 1000 + 0.05:.1f} KB. Allow a larger size."
            )
        return max_bytes - rest

    def _needs(self, sources: dict[int, SourceModel]) -> dict[int, float]:
        """Return each mesh's claim on bytes and time: its area times the root of its error."""
        if len(sources) == 1:
            return dict.fromkeys(sources, 1.0)
        return {
            mesh: self._area_share(mesh) * detail(source, self._viewing(mesh)) ** 0.5 + 1e-12
            for mesh, source in sources.items()
        }

    def fit(self) -> None:
        """Fit each mesh that needs kernels and has none yet."""
        max_bytes = self._options.max_bytes
        room = None if max_bytes is None else self._room_for_kernels(max_bytes)
        sources = {mesh: one for mesh, one in self._sources.items() if mesh not in self.textures}
        needs = self._needs(sources)
        total = sum(needs.values())
        done = 0.0
        for mesh, source in sources.items():
            limit = None
            if room is not None:
                spare = room - LEAST_BYTES * len(needs)
                limit = LEAST_BYTES + int(spare * needs[mesh] / sum(needs.values()))
            share = needs.pop(mesh) / total
            options = replace(self._options, max_bytes=limit, viewing=self._viewing(mesh))
            self.textures[mesh] = fit_source(source, options, self._report.part(done, done + share))
            done += share
            if room is not None:
                room -= len(self.textures[mesh].to_bytes())

    def _kernel_bytes(self) -> dict[int, float]:
        """Return what each material's kernels take, less the UVs that they make needless."""
        sizes: dict[int, float] = defaultdict(float)
        for mesh, texture in self.textures.items():
            face_bytes = texture.face_shares() * len(texture.to_bytes())
            prepared = self._prepared[mesh]
            for span in prepared.spans():
                uv_bytes = UV_BYTES * len(prepared.primitives[span.number].positions)
                sizes[span.material] += face_bytes[span.faces].sum() - uv_bytes
        return sizes

    def _images_of(self, index: int) -> set[int]:
        material = self._document.entry("materials", index)
        textures = (at(material, path)["index"] for path in texture_paths(material))
        return {image for texture in textures for image in texture_images(self._document, texture)}

    def keep_smaller_images(self) -> bool:
        """Let materials keep images that are smaller than their kernels. Return whether any did."""
        kernel_bytes = self._kernel_bytes()
        images = {material: self._images_of(material) for material in kernel_bytes}
        found = False
        for material, own in images.items():
            # An image that several materials use is saved only if all of them give it up.
            users = [other for other in images if images[other] & own]
            image_bytes = sum(len(self._document.image_file(image)) for image in own)
            if image_bytes < sum(kernel_bytes[user] for user in users):
                self.obstacles[material] = "they are smaller than its kernels"
                found = True
        return found

    def look_psnr(self) -> float | None:
        """Estimate the PSNR of a lit picture of all meshes with kernels, in dB."""
        errors = [
            self._area_share(mesh) * 10 ** (-(texture.report.look_psnr or 0) / 10)
            for mesh, texture in self.textures.items()
        ]
        return psnr(sum(errors)) if errors else None

    def assemble(self) -> tuple[bytes, list[str]]:
        """Return the GLB, and notes on what it leaves out."""
        return assemble(self._document, self._prepared, self.textures, self._replaced)
