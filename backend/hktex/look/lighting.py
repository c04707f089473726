"""Shade points by glTF's material model, in a studio like the one that `hktex view` has.

The studio has an even surround, six small bright lamps and a sun. Broad light alone would hide
errors of normals and gloss. Nothing casts a shadow.
"""

import numpy as np

from hktex.channels import CHANNELS
from hktex.look.appearances import Values
from hktex.utils.arrays import Array, unit

SURROUND = 0.3  # the radiance from all around
# For each lamp, with y upwards: its direction, the irradiance from it, and its angular deviation.
_LAMPS = np.array(
    [
        [-16.1, 10.9, 8.2, 0.34, 0.05],
        [-16.1, 14.5, -8.2, 0.26, 0.05],
        [14.9, 8.7, -1.8, 0.78, 0.09],
        [-0.5, 5.4, 14.5, 2.40, 0.10],
        [3.2, 8.0, -12.5, 0.21, 0.06],
        [0.0, 1.0, 0.0, 0.22, 0.04],
        [-0.5, 0.8, 0.6, 1.50, 0.00],
    ],
    np.float32,
)
DIRECTIONS = unit(_LAMPS[:, :3])
IRRADIANCES = _LAMPS[:, 3]
LEAST_ROUGHNESS = 0.0525  # as in three.js
DIELECTRIC_REFLECTANCE = 0.04


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("nd,nd->n", first, second)[:, None]


def _gloss(normals: Array, eyes: Array, roughness: Array) -> tuple[Array, Array]:
    """Return the (n, 2) specular light of the lamps, and that of the surround.

    Each is a factor on the reflectance head on, and one on that at a grazing angle. The lamps
    follow GGX with Schlick's Fresnel term, and the surround Karis's fit of its integral.
    """
    roughness = np.maximum(roughness, LEAST_ROUGHNESS)
    to_eye = _dot(normals, eyes).clip(1e-4, 1)
    to_lamps = normals @ DIRECTIONS.T
    half_lengths = np.sqrt(2 + 2 * (eyes @ DIRECTIONS.T).clip(-0.9999, 1))
    to_halves = ((to_lamps + to_eye) / half_lengths).clip(0, 1)
    to_lamps = np.maximum(to_lamps, 0)
    # A lamp's size widens the lobe as more roughness would.
    alphas = roughness**4 + _LAMPS[:, 4] ** 2 / 2
    distribution = alphas / (np.pi * (to_halves**2 * (alphas - 1) + 1) ** 2)
    shadowing = to_lamps * np.sqrt(alphas + (1 - alphas) * to_eye**2)
    shadowing += to_eye * np.sqrt(alphas + (1 - alphas) * to_lamps**2)
    lobes = distribution * to_lamps / (2 * shadowing)
    slants = 1 - half_lengths / 2
    grazing = (lobes * slants * (slants * slants) ** 2) @ IRRADIANCES
    lamps = np.column_stack([lobes @ IRRADIANCES - grazing, grazing])

    smoothness = 1 - roughness
    term = (
        np.minimum(smoothness**2, np.exp2(-9.28 * to_eye)) * smoothness
        + 0.0425
        - 0.0275 * roughness
    )
    surround = np.hstack(
        [1.04 * (1 - term) - 0.572 * roughness, 1.04 * term - 0.04 + 0.022 * roughness]
    )
    return lamps, surround


def shade(
    values: Values, normals: Array, coat_normals: Array, eyes: Array
) -> tuple[Array, Array, Array]:
    """Return the (n, 3) radiances in the studio and under a white surround, and what shines through.

    `eyes` are unit vectors towards the camera. Alpha is not applied.
    """

    def given(name: str) -> Array:
        channel = CHANNELS[name]
        return values.get(name, np.full((1, channel.width), channel.default, np.float32))

    colour, metallic, occlusion = given("colour"), given("metallic").clip(0, 1), given("occlusion")
    through = colour * (1 - metallic) * given("transmission")
    diffuse = colour * (1 - metallic) - through + 0.1 * given("sheen") * given("sheen_colour")
    strength = 2 * given("specular")
    head_on = DIELECTRIC_REFLECTANCE * strength * given("specular_colour")
    head_on = head_on + metallic * (colour - head_on)
    grazing = strength + metallic * (1 - strength)

    lamps, surround = _gloss(normals, eyes, given("roughness").clip(0, 1))
    irradiance = np.maximum(normals @ DIRECTIONS.T, 0) @ IRRADIANCES
    from_lamps = (
        diffuse * (irradiance[:, None] / np.pi) + head_on * lamps[:, :1] + grazing * lamps[:, 1:]
    )
    soft = diffuse + head_on * surround[:, :1] + grazing * surround[:, 1:]
    # In a browser, all but the sun is an environment, which occlusion darkens.
    lit = occlusion * (SURROUND * soft + from_lamps)
    soft = occlusion * soft
    if "coat" in values:
        lamps, surround = _gloss(coat_normals, eyes, given("coat_roughness").clip(0, 1))
        ends = np.array([[DIELECTRIC_REFLECTANCE], [1]], np.float32)
        mirrored = values["coat"] * (surround @ ends)
        lit = lit * (1 - mirrored) + SURROUND * mirrored + values["coat"] * (lamps @ ends)
        soft = soft * (1 - mirrored) + mirrored
    is_unlit = given("unlit") > 0
    lit, soft = (np.where(is_unlit, colour, one + given("emission")) for one in (lit, soft))
    return lit, soft, np.broadcast_to(through, lit.shape)
