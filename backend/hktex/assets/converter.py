"""Replace a whole asset's images by kernels."""

from collections import defaultdict
from dataclasses import replace

from hktex.assets.assembly import assemble
from hktex.assets.contest import MARGIN, Contest, Group
from hktex.assets.factors import Factors
from hktex.assets.obstacles import find_obstacles, textured_materials
from hktex.assets.options import ConvertOptions
from hktex.assets.placement import placements
from hktex.assets.preparation import Prepared, prepare
from hktex.assets.sharing import find_sharing
from hktex.assets.simplifying.scene import simplify_scene
from hktex.assets.stand_ins import StandIn
from hktex.errors import HKTexError
from hktex.fitting.options import FitOptions
from hktex.fitting.quality.growth import GROWING_SHARE
from hktex.fitting.quality.look import Viewing, verdict
from hktex.fitting.scene_fit import SceneFit, on_best_device, scene_psnr
from hktex.fitting.surface_fit import SurfaceFit, detail
from hktex.gltf.compression import MESHOPT
from hktex.gltf.document import Document
from hktex.gltf.extensions import refuse_unsafe_extensions
from hktex.gltf.rewriting import REPLACED
from hktex.gltf.scene import parent_scales, skeleton_spans, surfaces_of
from hktex.gltf.writer import Meshopt
from hktex.progress import Reporter
from hktex.sources.mipmaps import Pyramids
from hktex.sources.model import SourceModel
from hktex.texture import Texture
from hktex.utils.arrays import Array
from hktex.utils.malformed import reading
from hktex.utils.parallel import side_by_side

# A material that keeps its images also keeps its UVs, at about this many bytes a vertex.
UV_BYTES = 1.5
# Kernels that the look does not need may take this part of the bytes that images would.
CHEAP_SHARE = 0.15
LEAST_BYTES = 450  # of a file with a handful of kernels
NAMING_BYTES = 190  # of the JSON that names such a file, on a mesh or a primitive
SIMPLIFYING_SHARE = 0.3  # of the work
MOTION_STEPS = 16  # to a pixel, of an animated translation
_MESHOPT: dict[str, Meshopt] = {"draco": "if it pays", "meshopt": "always", "none": "never"}


class Converter:
    """A converter holds the state of one conversion: which materials get kernels, and their fits."""

    def __init__(
        self,
        document: Document,
        options: ConvertOptions,
        report: Reporter,
        stand_ins: dict[int, StandIn] | None = None,
    ) -> None:
        self._document = document
        self._options = options
        self._report = report
        self._pyramids = Pyramids()
        self._fits: dict[int, SurfaceFit] = {}
        # These hold only the first of several meshes that are copies of each other.
        self.prepared: dict[int, Prepared] = {}
        self.textures: dict[int, Texture] = {}
        self._factors = Factors(document, {})  # of the meshes as they were last prepared
        with reading(document.path):
            refuse_unsafe_extensions(document, REPLACED)
            self.textured = textured_materials(document)
            self.obstacles = find_obstacles(document)
            all_meshes = range(len(document.json.get("meshes", [])))
            meshes = [mesh for mesh in all_meshes if surfaces_of(document, mesh)]
            if not meshes:
                raise HKTexError(f'"{document.path.name}" has no triangles.')
            placed = placements(document, options.fit.view_pixels)
            self._sharing = find_sharing(document, meshes, placed)
            self.contest = Contest(document, placed, options, self._pyramids)
        self._stand_ins = stand_ins or {}
        self.notes: list[str] = []
        for mesh in self._stand_ins:
            self.textured |= {entry["material"] for entry in surfaces_of(document, mesh)}

    def _simplify(self, report: Reporter) -> None:
        with reading(self._document.path):
            self._stand_ins, self.notes = simplify_scene(
                self._document, self._sharing, self.obstacles, self._options, report
            )
            for mesh, stand_in in self._stand_ins.items():
                if mesh in self._sharing.placements and stand_in.seen is not None:
                    placement = self._sharing.placements[mesh]
                    self._sharing.placements[mesh] = placement._replace(seen=stand_in.seen)
                entries = surfaces_of(self._document, mesh)
                coloured = (entry for entry in entries if "COLOR_0" in entry["attributes"])
                self.textured |= {entry["material"] for entry in coloured}

    @property
    def _replaced(self) -> set[int]:
        return self.textured - self.obstacles.keys()

    @property
    def _sources(self) -> dict[int, SourceModel]:
        """Return the source of each mesh that gets kernels."""
        return {mesh: one.source for mesh, one in self.prepared.items() if one.source is not None}

    @property
    def _all_prepared(self) -> dict[int, Prepared]:
        """Return the prepared meshes, with an entry for each copy too."""
        return {mesh: self.prepared[first] for mesh, first in self._sharing.originals.items()}

    def _keep_channels(self) -> None:
        """Make each mesh's kernels hold the channels that a shared factor would get wrong."""
        for mesh, source in self._sources.items():
            kept = replace(source, kept_channels=self._factors.wrong_on(mesh))
            self.prepared[mesh] = self.prepared[mesh]._replace(source=kept)

    def _prepare(self) -> None:
        """Prepare the meshes that are new, or that have a material which now keeps its images."""
        for mesh in sorted(set(self._sharing.originals.values())):
            earlier = self.prepared.get(mesh)
            if earlier and self.obstacles.keys().isdisjoint(earlier.materials):
                continue
            with reading(self._document.path):
                prepared = prepare(
                    self._document,
                    mesh,
                    self._replaced,
                    self._sharing,
                    self._options,
                    self._stand_ins.get(mesh),
                )
            self.prepared[mesh] = prepared
            self._fits.pop(mesh, None)
            self.textures.pop(mesh, None)
        with reading(self._document.path):
            self._factors = Factors(self._document, self._all_prepared)
        self._keep_channels()

    def _groups(self) -> list[Group]:
        with reading(self._document.path):
            # Images are no choice for a mesh without UVs.
            entries = [one for mesh in self._stand_ins for one in surfaces_of(self._document, mesh)]
            return self.contest.groups(self._replaced - {entry["material"] for entry in entries})

    def _viewing(self, mesh: int) -> Viewing:
        placement = self._sharing.placements.get(mesh)
        if placement is None or placement.area == 0:
            return Viewing(area_share=1 / len(self._sources), decodes_first=True)
        seen = placement.seen[self.prepared[mesh].places[:, 0] // 3]
        return Viewing(placement.diagonal, placement.area, seen, decodes_first=True)

    def _request(self, mesh: int) -> FitOptions:
        return replace(self._options.fit, viewing=self._viewing(mesh))

    def _room_for_kernels(self, max_bytes: int) -> int:
        self.textures.clear()
        copies = [mesh for mesh in self._sharing.originals.values() if mesh in self._sources]
        names = sum(len(self.prepared[mesh].primitives) + 1 for mesh in copies)
        rest = len(self.assemble()[0]) + NAMING_BYTES * names
        least = rest + LEAST_BYTES * len(self._sources)
        if least > max_bytes:
            raise HKTexError(
                f"All but the kernels needs {least / 1000 + 0.05:.1f} KB. Allow a larger size."
            )
        return max_bytes - rest

    def _needs(self) -> dict[int, float]:
        """Return each mesh's claim on bytes and time: its area times the root of its error."""
        if len(self._sources) == 1:
            return dict.fromkeys(self._sources, 1.0)
        needs = {}
        for mesh, source in self._sources.items():
            error = detail(source, self._request(mesh), self._pyramids)
            needs[mesh] = self._viewing(mesh).area_share * error**0.5 + 1e-12
        return needs

    def _fit_in_turns(self) -> None:
        """Fit one mesh after another, each in its share of the bytes and kernels that are left."""
        max_bytes = self._options.fit.max_bytes
        room = None if max_bytes is None else self._room_for_kernels(max_bytes)
        kernels = self._options.fit.kernels
        needs = self._needs()
        total = sum(needs.values())
        done = 0.0
        for mesh, source in self._sources.items():
            request = self._request(mesh)
            part = needs[mesh] / sum(needs.values())
            if room is not None:
                spare = room - LEAST_BYTES * len(needs)
                request = replace(request, max_bytes=LEAST_BYTES + int(spare * part))
            if kernels is not None:
                request = replace(request, kernels=1 + max(int((kernels - len(needs)) * part), 0))
            share = needs.pop(mesh) / total
            self._fits[mesh] = SurfaceFit.of_source(source, request, self._pyramids)
            self.textures[mesh] = self._fits[mesh].run(self._report.part(done, done + share))
            done += share
            if room is not None:
                room -= len(self.textures[mesh].to_bytes())
            if kernels is not None:
                kernels -= self.textures[mesh].kernels

    def _image_bytes(self, mesh: int, groups: list[Group]) -> float:
        """Return the bytes of the images that a mesh's kernels may save, with its UVs."""
        prepared = self.prepared[mesh]
        own = [group for group in groups if not group.materials.isdisjoint(prepared.materials)]
        vertices = sum(len(primitive.positions) for primitive in prepared.primitives)
        return sum(group.image_bytes for group in own) + UV_BYTES * vertices

    def _plan_fits(self) -> None:
        def plan(mesh: int) -> SurfaceFit:
            viewing = self._viewing(mesh)
            if groups and mesh not in self._stand_ins:
                rival_bytes = self._image_bytes(mesh, groups)
                viewing = replace(viewing, source_bytes=round(rival_bytes), cheap_share=CHEAP_SHARE)
            request = replace(self._options.fit, viewing=viewing)
            return SurfaceFit.of_source(sources[mesh], request, self._pyramids)

        sources = self._sources
        groups = self._groups()
        new = [mesh for mesh in sources if mesh not in self._fits]
        self._fits.update(zip(new, side_by_side(plan, new, [1] * len(new)), strict=True))
        for mesh in new:
            self._keep_given_kernels(mesh)

    def _keep_given_kernels(self, mesh: int) -> None:
        """Let a stand-in's own kernels serve, if they can be carried over to its final triangles."""
        given = self._stand_ins[mesh].kernels if mesh in self._stand_ins else None
        if given is not None:
            places = self.prepared[mesh].places
            if texture := self._fits[mesh].adopt(given[0], given[1][places // 3] * 3 + places % 3):
                self.textures[mesh] = texture

    def _unfinished(self) -> dict[int, SurfaceFit]:
        self._plan_fits()
        return {mesh: fit for mesh, fit in self._fits.items() if mesh not in self.textures}

    def _fit_to_look(self, scene: SceneFit) -> None:
        """Grow all fits until it is clear which materials kernels win, and then finish those."""
        while True:
            fits = self._unfinished()
            scene.set_meshes(fits)
            groups = self._groups()
            scene.picture_share = 1 - self.contest.lossy_share(set(self.obstacles))
            contested = fits.keys() - self._stand_ins.keys() if groups else ()
            limits = {mesh: MARGIN * self._image_bytes(mesh, groups) for mesh in contested}
            scene.grow(self._report.part(0, GROWING_SHARE), limits)
            face_bytes = {mesh: scene.face_bytes(mesh) for mesh in fits}
            if not self._keep_smaller_images(self._finished_face_bytes() | face_bytes):
                break
            self._prepare()
        self.textures |= scene.finish(self._report.part(GROWING_SHARE, 1))

    def fit(self) -> None:
        """Decide which materials get kernels, and fit them."""
        request = self._options.fit
        by_look = request.quality and request.max_bytes is None and request.kernels is None
        if self._options.simplify:
            self._simplify(self._report.part(0, SIMPLIFYING_SHARE))
            self._report = self._report.part(SIMPLIFYING_SHARE, 1)
        self._report("Preparing", 0)
        while True:
            self._prepare()
            if not by_look:
                self._fit_in_turns()
            elif fits := self._unfinished():
                on_best_device(fits, self._fit_to_look)
            # A trial errs towards too few kernels, so the finished ones are weighed again.
            if not self._keep_smaller_images(self._finished_face_bytes()):
                break
        self.textures = dict(sorted(self.textures.items()))

    def _finished_face_bytes(self) -> dict[int, Array]:
        if self._options.images == "never":
            return {}
        return {
            mesh: texture.face_shares() * len(texture.to_bytes())
            for mesh, texture in self.textures.items()
        }

    def _keep_smaller_images(self, face_bytes: dict[int, Array]) -> bool:
        """Let materials keep images where kernels are too large. Return whether any did.

        `face_bytes` holds, for each mesh, the (F,) bytes of kernels that its faces answer for.
        """
        kernel_bytes: dict[int, float] = defaultdict(float)
        for mesh, by_face in face_bytes.items():
            prepared = self.prepared[mesh]
            for span in prepared.spans():
                vertices = len(prepared.primitives[span.number].positions)
                uv_bytes = 0 if self._options.keep_uvs else UV_BYTES * vertices
                kernel_bytes[span.material] += by_face[span.faces].sum() - MARGIN * uv_bytes
        losers = [
            material
            for group in self._groups()
            if sum(kernel_bytes[one] for one in group.materials) > MARGIN * group.image_bytes
            for material in group.materials
        ]
        self.obstacles |= dict.fromkeys(losers, "they are smaller than its kernels")
        return bool(losers)

    def look_psnr(self) -> float | None:
        """Estimate the PSNR of a lit picture of the scene's kernels, in dB."""
        if not self.textures:
            return None
        return scene_psnr([self._fits[mesh] for mesh in self.textures], [*self.textures.values()])

    def verdict(self) -> str:
        """Return in words how the scene looks, which is how its worst object does."""
        reports = [texture.report for texture in self.textures.values()]
        leads = [(report.look_psnr or 0) - (report.look or 0) for report in reports]
        return verdict(min(leads), self._options.fit.view_pixels) if leads else ""

    def _tolerances(self) -> dict[int, float]:
        """Return how far each node's animated translation may be off, in its parent's units."""
        steps = self._options.fit.view_pixels * MOTION_STEPS * self._options.finer
        views = [one.world_diagonal for one in self._sharing.placements.values()]
        # Some exporters leave a skinned mesh a hundred times larger than its joints will show it.
        length = min([*views, *skeleton_spans(self._document)], default=0) / steps
        scales = parent_scales(self._document)
        return {node: length / scale for node, scale in scales.items() if scale > 0}

    def assemble(self) -> tuple[bytes, list[str]]:
        """Return the GLB, and notes on what it leaves out or needs."""
        originals = self._sharing.originals.items()
        textures = {
            mesh: self.textures[first] for mesh, first in originals if first in self.textures
        }
        with reading(self._document.path):
            rewriter = assemble(
                self._document, self._all_prepared, textures, self._replaced, self._factors
            )
            rewriter.new_images = self.contest.new_images(set(self.obstacles))
            meshopt = _MESHOPT[self._options.geometry]
            data = rewriter.to_bytes(tolerances=self._tolerances(), meshopt=meshopt)
        if meshopt == "if it pays" and MESHOPT[0] in rewriter.json["extensionsUsed"]:
            rewriter.notes.append(
                "Meshopt compresses its morph targets or animations. hktex-three loads that decoder "
                "itself; any other page must be given it."
            )
        return data, rewriter.notes
