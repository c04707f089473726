"""Every number by which a look is judged, with what it was tuned on."""

from dataclasses import dataclass, field
from typing import Any

DEFINITION = "the definition of the look"
# benchmarks/defaults.py measures what a change does to sizes, and to the picture in Chromium.
TUNING_SET = "the stool, the avocado, the lumberjack, the cat and the ship"
GENERATED = "the generated scenes of the tests"


def _setting(default: float, meaning: str, tuned_on: str) -> Any:
    return field(default=default, metadata={"meaning": meaning, "tuned_on": tuned_on})


@dataclass
class LookSettings:
    """These are no options of a conversion. docs/look.md lists them, and a test compares the two."""

    # The target
    same_psnr: float = _setting(40, "dB from which a calm model looks the same", DEFINITION)
    busy_margin: float = _setting(
        2, "dB by which a busy model's target is above its source's own aliasing", DEFINITION
    )
    least_psnr: float = _setting(34, "dB under which no target goes", DEFINITION)
    noise: float = _setting(1, "dB under its target at which a picture still has it", DEFINITION)
    object_slack: float = _setting(
        3, "dB under its own target at which an object or a material still has it", TUNING_SET
    )
    close_within: float = _setting(6, "dB under the target that are still called close", DEFINITION)

    # The views
    least_view_share: float = _setting(
        1 / 3, "the part of the view that a small object spans, with its peers", GENERATED
    )
    peer_size: float = _setting(2, "how many times larger an object's peer may be", GENERATED)
    part_size: float = _setting(
        0.1, "under this part of its mesh's size, a part is an object of its own", GENERATED
    )
    part_density: float = _setting(
        4, "how many times denser texels set a part apart from its primitive", GENERATED
    )
    least_visibility: float = _setting(
        0.08, "the weight of a hidden face, which may show when the model moves", TUNING_SET
    )

    # The check
    least_grain: float = _setting(
        2 / 255, "the change of colour between near pixels that counts as grain", GENERATED
    )
    kept_grain: float = _setting(0.6, "the part of its grain that a material must keep", GENERATED)
    flat_error: float = _setting(
        4 / 255, "the root mean square error that a flat colour may have", "the demo's vase"
    )
    patch_error: float = _setting(
        0.08, "the root mean square error that a calm patch may have", TUNING_SET
    )
    speck: float = _setting(
        0.15, "by how much a pixel may pass all of the source's near it", TUNING_SET
    )

    # The estimate, which steers a fit between checks
    filter_width: float = _setting(
        0.5, "the deviation of a pixel's filter on a slanted surface, in pixels", TUNING_SET
    )
    texel_pixels: float = _setting(0.7, "the side of the texels that a fit reads", TUNING_SET)
    one_sample_texels: float = _setting(
        1.5, "the side of the texels that one sample a pixel reads", TUNING_SET
    )
    aliasing_factor: float = _setting(
        0.38, "the factor on the estimate of the source's own aliasing", TUNING_SET
    )
    estimate_slack: float = _setting(
        1.5, "dB under its own target at which an object's fit aims at least", TUNING_SET
    )
    few_kernels: float = _setting(
        1000, "under this count, errors are broad and one side may show most", "the avocado"
    )
    few_kernels_margin: float = _setting(2, "dB higher that so few kernels aim", "the avocado")
    mark_contrast: float = _setting(
        0.12, "by how much a mark stands out from plain ground", GENERATED
    )
    least_mark_share: float = _setting(
        0.02, "the part of a surface that its marks count as, however small they are", GENERATED
    )


LOOK = LookSettings()
