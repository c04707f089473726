"""Halve the images that are far finer than any view shows, before anything else is made of them."""

import numpy as np

from hktex.assets.obstacles import is_animated
from hktex.gltf.document import Document, at
from hktex.gltf.material_reader import sampling_of, texture_paths
from hktex.look.appearances import ImageAppearance
from hktex.look.views import Views
from hktex.sources.lookup import full_scale
from hktex.sources.mipmaps import texel_densities
from hktex.utils.arrays import BAND_ROWS, Array, groups_of
from hktex.utils.colour import to_linear, to_srgb

LEAST_SIDE = 2048  # a smaller image costs too little to be worth it
TEXELS_A_PIXEL = 2  # are kept, as the check reads an image for half a pixel
COARSEST_SHARE = 0.01  # of the area that shows an image may have coarser texels than that


def _reduced(image: Array, factor: int, srgb: bool) -> Array:
    """Return the means, in linear light, of squares of an (H, W, 4) image of whole numbers."""
    top = full_scale(image)
    shares = np.arange(top + 1, dtype=np.float32) / top
    curves = [to_linear(shares) if srgb else shares] * 3 + [shares]
    bands = []
    for start in range(0, len(image), BAND_ROWS):
        band = image[start : start + BAND_ROWS]
        planes = np.dstack([curve[band[..., number]] for number, curve in enumerate(curves)])
        planes = planes.reshape(-1, factor, *planes.shape[1:]).sum(1)
        means = planes.reshape(len(planes), -1, factor, 4).sum(2) / factor**2
        means[..., :3] = to_srgb(means[..., :3]) if srgb else means[..., :3]
        bands.append(np.round(means * top).astype(image.dtype))
    return np.concatenate(bands)


def _least_densities(views: Views) -> dict[int, tuple[float, bool]]:
    """Return each image's texels to a pixel, and whether it is sRGB, by the id of its memory."""
    found: dict[int, tuple[float, bool]] = {}
    for key, viewing in views.viewings.items():
        appearance = views.scene.meshes[key].appearance
        if not isinstance(appearance, ImageAppearance):
            continue
        model, mesh = appearance.model, appearance.mesh
        sides = viewing.pixel_side(mesh, views.pixels) / np.ones(len(mesh.faces))
        sides /= 1 if viewing.zooms is None else viewing.zooms
        for material, faces in groups_of(model.face_materials):
            for layer in model.materials[material].values():
                if layer.image is None or layer.uvs is None:
                    continue
                frames, size = mesh.frames[faces] * mesh.scale, layer.image.shape[1::-1]
                texels = np.nan_to_num(
                    sides[faces] * texel_densities(frames, layer.uvs[faces], size)
                )
                weights = mesh.areas[faces] + 1e-30
                least = np.quantile(texels, COARSEST_SHARE, weights=weights, method="inverted_cdf")
                earlier = found.get(id(layer.image.base), (np.inf, False))
                least *= not layer.nearest
                found[id(layer.image.base)] = min(earlier[0], least), earlier[1] or layer.srgb
    return found


def reduce_images(document: Document, views: Views) -> bool:
    """Let the document hand out smaller images where the views allow it. Return whether any are."""
    densities = _least_densities(views)
    shown = {int(one) for mesh in views.scene.meshes.values() for one in np.unique(mesh.materials)}
    images: dict[int, bool] = {}
    for index, material in enumerate(document.json.get("materials", ())):
        for path in texture_paths(material):
            image = sampling_of(document, at(material, path)["index"]).image
            is_known = index in shown and not is_animated(document, index)
            images[image] = images.get(image, True) and is_known
    has_changed = False
    for index in (index for index, is_known in images.items() if is_known):
        pixels = document.image(index)
        texels, srgb = densities.get(id(pixels.base), (0, False))
        factor = 2 ** int(np.log2(np.clip(texels / TEXELS_A_PIXEL, 1, BAND_ROWS)))
        while factor > 1 and (pixels.shape[0] % factor or pixels.shape[1] % factor):
            factor //= 2
        if factor > 1 and max(pixels.shape) > LEAST_SIDE and pixels.dtype.kind != "f":
            document.replace_image(index, _reduced(pixels, factor, srgb))
            has_changed = True
    return has_changed
