"""The third step of a conversion: fit the kernels that were chosen."""

from dataclasses import replace

from hktex.assets.assembly import write_glb
from hktex.assets.choice import NAMING_BYTES, Choice, choose_by_trial, plan_fits
from hktex.errors import HKTexError
from hktex.fitting.quality.growth import GROWING_SHARE
from hktex.fitting.scene_fit import LEAST_BYTES, Finished, SceneFit, fit_in_turns, on_best_device
from hktex.fitting.surface_fit import SurfaceFit
from hktex.progress import Reporter

Fits = dict[int, Finished]


def _room_for_kernels(choice: Choice, max_bytes: int) -> int:
    originals = choice.analysis.sharing.originals.values()
    names = sum(
        len(choice.prepared[one].primitives) + 1 for one in originals if one in choice.sources
    )
    rest = len(write_glb(choice, {})[0]) + NAMING_BYTES * names
    least = rest + LEAST_BYTES * len(choice.sources)
    if least > max_bytes:
        raise HKTexError(
            f"All but the kernels needs {least / 1000 + 0.05:.1f} KB. Allow a larger size."
        )
    return max_bytes - rest


def _within_limits(choice: Choice, report: Reporter) -> Fits:
    limits = choice.analysis.options.fit
    if limits.max_bytes is not None:
        limits = replace(limits, max_bytes=max(_room_for_kernels(choice, limits.max_bytes), 1))
    requests = {mesh: choice.request(mesh) for mesh in choice.sources}
    return fit_in_turns(choice.sources, requests, limits, choice.analysis.pyramids, report)


def _adopted(choice: Choice, fits: dict[int, SurfaceFit]) -> Fits:
    """Return the kernels that overrides bring along, where they suit the final triangles."""
    finished = {}
    for mesh, override in choice.analysis.overrides.items():
        if override.kernels is not None and mesh in fits:
            stored, stored_faces = override.kernels
            faces, corners = divmod(choice.prepared[mesh].places, 3)
            if texture := fits[mesh].adopt(stored, 3 * stored_faces[faces] + corners):
                finished[mesh] = Finished(texture)
    return finished


def _to_look(choice: Choice, finished: Fits, report: Reporter) -> tuple[Choice, Fits]:
    fits = plan_fits(choice, [mesh for mesh in choice.sources if mesh not in finished])
    finished = finished | _adopted(choice, fits)
    fits = {mesh: fit for mesh, fit in fits.items() if mesh not in finished}

    def work(scene: SceneFit) -> tuple[Choice, Fits]:
        chosen = choose_by_trial(choice, fits, scene, report.part(0, GROWING_SHARE))
        return chosen, chosen.still_valid(choice, finished) | scene.finish(
            report.part(GROWING_SHARE, 1)
        )

    return on_best_device(fits, work)


def fit_choice(choice: Choice, finished: Fits, report: Reporter) -> tuple[Choice, Fits]:
    """Fit the meshes that are not `finished`. Return the final choice, and all its fits.

    A trial errs towards too few kernels, so the finished ones are weighed against images again.
    """
    while True:
        if not choice.analysis.options.fit.is_free:
            finished = _within_limits(choice, report)
        elif choice.sources.keys() - finished.keys():
            choice, finished = _to_look(choice, finished, report)
        weighed = finished if choice.groups else {}
        face_bytes = {
            mesh: one.texture.face_shares() * len(one.texture.to_bytes())
            for mesh, one in weighed.items()
        }
        following = choice.with_smaller_images(face_bytes)
        if following is choice and choice.sources.keys() <= finished.keys():
            return choice, dict(sorted(finished.items()))
        choice, finished = following, following.still_valid(choice, finished)
