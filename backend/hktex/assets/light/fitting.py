"""Fit kernels to the baked light on a conversion's final triangles, and check them."""

from dataclasses import replace

from hktex.assets.choice import Choice
from hktex.assets.light.bake import LightBake
from hktex.errors import HKTexError
from hktex.export.raster import uv_areas
from hktex.fitting.meshes import PlacedModel, fit_together
from hktex.gltf.kernel_meshes import joint_mesh
from hktex.gltf.light import Lighting
from hktex.gltf.scene import scene_matrices
from hktex.look.viewing import Viewing
from hktex.progress import Reporter
from hktex.sources.model import SourceModel
from hktex.utils.protocol import SAME

CUT_CONTRAST = 0.03  # at which creases become seams. Tuned on a generated room
# A bake has about one value of its own for so many texels. More kernels would draw the texels.
TEXELS_A_KERNEL = 30
LEAST_KERNELS = 200  # that a copy may have all the same
MOST_NAMED = 3


def light_models(choice: Choice, bake: LightBake) -> dict[int, SourceModel]:
    """Return, by node, the encoded light on its mesh as that is written."""
    analysis = choice.analysis
    meshes = {
        node: analysis.sharing.originals[analysis.document.entry("nodes", node)["mesh"]]
        for node in bake.uvs
    }
    joint = {mesh: joint_mesh(choice.prepared[mesh].primitives) for mesh in set(meshes.values())}
    return {
        node: bake.model(node, joint[mesh], choice.prepared[mesh].places)
        for node, mesh in meshes.items()
    }


def fit_light(choice: Choice, bake: LightBake, report: Reporter) -> Lighting:
    document, asked = choice.analysis.document, choice.analysis.options.fit
    options = replace(asked, pixels=asked.view_pixels, settings={"cut_contrast": CUT_CONTRAST})
    matrices = scene_matrices(document)
    models = {}
    for node, model in light_models(choice, bake).items():
        texels = uv_areas(bake.uvs[node]).sum() * bake.plan.side**2
        viewing = Viewing(most_kernels=LEAST_KERNELS + int(texels / TEXELS_A_KERNEL))
        name = document.entry("nodes", node).get("name", "")
        models[node] = PlacedModel(model, replace(options, viewing=viewing), name, matrices[node])
    view = "inside" if bake.plan.is_inside else "outside"
    lighting = Lighting(bake.root, {}, bake.probes())
    for node, result in (fit_together(models, view, False, report) if models else {}).items():
        if isinstance(result, HKTexError):
            raise HKTexError(f'The light on "{models[node].name}": {result}') from result
        lighting.textures[node] = result
    return lighting


def with_light_verdict(verdict: str, lighting: Lighting, choice: Choice) -> str:
    """Return the verdict on a file, given the one on its materials and geometry."""
    names = [
        f'"{choice.analysis.document.entry("nodes", node).get("name", node)}"'
        for node, texture in lighting.textures.items()
        if texture.report.target_reached is False
    ]
    if not names:
        return verdict
    listed = ", ".join(names[:MOST_NAMED])
    if len(names) > MOST_NAMED:
        listed += " and others"
    text = f"Its light differs from the bake on {listed}."
    return (
        f"{text} Its materials and shape are kept."
        if verdict.startswith(SAME)
        else f"{text} {verdict}"
    )
