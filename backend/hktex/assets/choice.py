"""The second step of a conversion: which materials get kernels, and each mesh's final triangles."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

from hktex.assets.analysis import Analysis
from hktex.assets.factors import Factors
from hktex.assets.images.sizes import Group
from hktex.assets.preparation import Prepared, prepare
from hktex.fitting.options import FitOptions
from hktex.fitting.scene_fit import LEAST_BYTES, Finished, SceneFit
from hktex.fitting.surface_fit import SurfaceFit
from hktex.gltf.scene import surfaces_of
from hktex.progress import Reporter
from hktex.sources.model import SourceModel
from hktex.utils.arrays import Array
from hktex.utils.parallel import side_by_side

# A material that keeps its images also keeps its UVs, at about this many bytes a vertex.
UV_BYTES = 1.5
# Kernels that the look does not need may take this part of the bytes that images would.
CHEAP_SHARE = 0.15
NAMING_BYTES = 190  # of the JSON that names a file of kernels, on a mesh or a primitive
SMALLER = "they are smaller than its kernels"


@dataclass(frozen=True)
class Choice:
    """Its dictionaries by mesh hold only the first of several meshes that are copies of each other."""

    analysis: Analysis
    kept: dict[int, str]  # why each material that keeps its images does so
    prepared: dict[int, Prepared]
    factors: Factors
    finer: dict[int, float]  # factors on the precision of some meshes' geometry

    @property
    def replaced(self) -> set[int]:
        return set(self.analysis.textured - self.kept.keys())

    @cached_property
    def sources(self) -> dict[int, SourceModel]:
        """Return the source of each mesh that gets kernels.

        Those must hold the channels that a shared factor would get wrong.
        """
        return {
            mesh: replace(prepared.source, kept_channels=self.factors.wrong_on(mesh))
            for mesh, prepared in self.prepared.items()
            if prepared.source is not None
        }

    @cached_property
    def groups(self) -> list[Group]:
        """Return the groups of materials for which images are a choice."""
        return _groups(self.analysis, self.replaced)

    def image_bytes(self, mesh: int) -> float:
        """Return the bytes of the images that a mesh's kernels may save, with its UVs."""
        prepared = self.prepared[mesh]
        own = [group for group in self.groups if not group.materials.isdisjoint(prepared.materials)]
        vertices = sum(len(primitive.positions) for primitive in prepared.primitives)
        return sum(group.image_bytes for group in own) + UV_BYTES * vertices

    def request(self, mesh: int) -> FitOptions:
        """Return what is asked of a mesh's fit."""
        viewing = self.analysis.viewing(mesh).on_faces(self.prepared[mesh].places[:, 0] // 3)
        viewing = replace(viewing, decodes_first=True)
        if self.groups and mesh not in self.analysis.overrides:
            image_bytes = round(self.image_bytes(mesh))
            viewing = replace(viewing, source_bytes=image_bytes, cheap_share=CHEAP_SHARE)
        return replace(self.analysis.options.fit, viewing=viewing)

    def with_smaller_images(self, face_bytes: dict[int, Array]) -> "Choice":
        """Return the choice in which materials keep images where their kernels are larger.

        `face_bytes` holds, for each mesh, the (F,) bytes of kernels that its faces answer for.
        """
        kernel_bytes: dict[int, float] = defaultdict(float)
        for mesh, by_face in face_bytes.items():
            prepared = self.prepared[mesh]
            for span in prepared.spans():
                vertices = len(prepared.primitives[span.number].positions)
                uv_bytes = 0 if self.analysis.options.keep_uvs else UV_BYTES * vertices
                kernel_bytes[span.material] += by_face[span.faces].sum() + NAMING_BYTES - uv_bytes
        losers = {
            material
            for group in self.groups
            if sum(kernel_bytes[one] for one in group.materials) > group.image_bytes
            for material in group.materials
        }
        kept = self.kept | dict.fromkeys(losers, SMALLER)
        return make_choice(self.analysis, kept, self.finer, self) if losers else self

    def with_finer_geometry(self, meshes: set[int], factor: float) -> "Choice":
        finer = self.finer | {mesh: factor * self.finer.get(mesh, 1) for mesh in meshes}
        return make_choice(self.analysis, self.kept, finer, self) if meshes else self

    def still_valid(self, earlier: "Choice", finished: dict[int, Finished]) -> dict[int, Finished]:
        """Return those of an earlier choice's fits whose meshes are still the same."""
        return {
            mesh: one
            for mesh, one in finished.items()
            if self.prepared[mesh] is earlier.prepared[mesh]
        }


def _groups(analysis: Analysis, replaced: set[int]) -> list[Group]:
    # Images are no choice for a mesh without UVs.
    entries = [one for mesh in analysis.overrides for one in surfaces_of(analysis.document, mesh)]
    return analysis.images.groups(replaced - {entry["material"] for entry in entries})


def make_choice(
    analysis: Analysis, kept: dict[int, str], finer: dict[int, float], earlier: Choice | None
) -> Choice:
    """Prepare the meshes that differ from an `earlier` choice's."""
    replaced = set(analysis.textured - kept.keys())
    prepared = {
        mesh: one
        for mesh, one in (earlier.prepared.items() if earlier else ())
        if kept.keys().isdisjoint(one.materials)
        and earlier
        and earlier.finer.get(mesh) == finer.get(mesh)
    }
    new = [mesh for mesh in analysis.originals if mesh not in prepared]
    made = side_by_side(
        lambda mesh: prepare(mesh, replaced, analysis, finer.get(mesh, 1)), new, [1] * len(new)
    )
    prepared = dict(sorted((prepared | dict(zip(new, made, strict=True))).items()))
    with_copies = {mesh: prepared[first] for mesh, first in analysis.sharing.originals.items()}
    return Choice(analysis, kept, prepared, Factors(analysis.document, with_copies), finer)


def first_choice(analysis: Analysis) -> Choice:
    """Give kernels to every material that can have them, unless even empty files would be larger."""
    least_bytes: dict[int, float] = defaultdict(float)
    for mesh in analysis.originals:
        entries = surfaces_of(analysis.document, mesh)
        for entry in (entry for entry in entries if "material" in entry):
            vertices = analysis.document.count(entry["attributes"]["POSITION"])
            least_bytes[entry["material"]] += LEAST_BYTES / len(entries) + NAMING_BYTES
            least_bytes[entry["material"]] -= UV_BYTES * vertices
    kept = dict(analysis.obstacles)
    for group in _groups(analysis, set(analysis.textured - kept.keys())):
        if sum(least_bytes[one] for one in group.materials) > group.image_bytes:
            kept |= dict.fromkeys(group.materials, SMALLER)
    return make_choice(analysis, kept, {}, None)


def plan_fits(choice: Choice, meshes: list[int]) -> dict[int, SurfaceFit]:
    def plan(mesh: int) -> SurfaceFit:
        return SurfaceFit.of_source(choice.sources[mesh], requests[mesh], choice.analysis.pyramids)

    requests = {mesh: choice.request(mesh) for mesh in meshes}
    return dict(zip(meshes, side_by_side(plan, meshes, [1] * len(meshes)), strict=True))


def choose_by_trial(
    choice: Choice, fits: dict[int, SurfaceFit], scene: SceneFit, report: Reporter
) -> Choice:
    """Grow some meshes' fits in `scene` until it is clear which materials are smaller as images.

    The scene is left with the trial fits of the choice that is returned.
    """
    while True:
        scene.set_meshes(fits)
        scene.picture_share = 1 - choice.analysis.images.lossy_share(set(choice.kept))
        contested = fits.keys() - choice.analysis.overrides.keys() if choice.groups else ()
        scene.grow(report, {mesh: choice.image_bytes(mesh) for mesh in contested})
        following = choice.with_smaller_images({mesh: scene.face_bytes(mesh) for mesh in fits})
        if following is choice:
            return choice
        changed = [mesh for mesh in fits if following.prepared[mesh] is not choice.prepared[mesh]]
        fits = {mesh: fit for mesh, fit in fits.items() if mesh not in changed}
        fits |= plan_fits(following, [mesh for mesh in changed if mesh in following.sources])
        choice = following
