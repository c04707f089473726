"""What the smallest images that keep the look would take, and the files of those that stay."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hktex.assets.images import coding
from hktex.assets.images.choice import Candidate, ImageChoice
from hktex.assets.obstacles import textured_materials
from hktex.assets.options import ConvertOptions
from hktex.gltf.document import Document, at
from hktex.gltf.material_reader import sampling_of, texture_paths
from hktex.gltf.rewriting import NewImage
from hktex.gltf.scene import materials_of, surfaces_of, triangle_count
from hktex.look.viewing import Viewing
from hktex.sources.mipmaps import Pyramids
from hktex.sources.readers.images import mime_type
from hktex.utils.arrays import Array

QUICK_EXCESS = 1.1  # a quick encoding's size, over that of a careful one
# Flat art is the exception, as care shrinks it to a half or a third. Images that quickly come to
# fewer bytes than this may be such art, and are weighed with care.
SMALL_BYTES = 32_000
RESIZING_DROP = 1.5  # an error that must fall by less needs only a higher quality
IMAGE_BYTES = 350  # of the JSON that names an image, and of its thumbnail


class Group(NamedTuple):
    """These materials share images, which are saved only if all of them take kernels."""

    materials: set[int]
    image_bytes: float


class ImageSizes:
    """Search for images when they are first asked for, and remember what was found."""

    def __init__(
        self,
        document: Document,
        viewings: dict[int, Viewing],
        options: ConvertOptions,
        pyramids: Pyramids,
    ) -> None:
        self._document = document
        self._viewings = viewings
        self._options = options
        self._pyramids = pyramids
        self._materials = textured_materials(document)
        self._chosen: dict[tuple[frozenset[int], bytes], dict[int, Candidate]] = {}

    def images_of(self, index: int) -> set[int]:
        material = self._document.entry("materials", index)
        textures = (at(material, path)["index"] for path in texture_paths(material))
        return {sampling_of(self._document, texture).image for texture in textures}

    @cached_property
    def _choice(self) -> ImageChoice:
        pixels = self._options.fit.view_pixels
        kind = self._options.image_format
        return ImageChoice(
            self._document, self._materials, self._viewings, pixels, kind, self._pyramids
        )

    def _by_material(self, factors: Array) -> Array:
        """Return the (materials,) greatest of the (R,) factors of each one's regions, or 1."""
        found = np.ones(self._choice.material_count)
        for mesh, viewing in self._viewings.items():
            assert viewing.regions is not None
            entries = surfaces_of(self._document, mesh)
            ends = np.cumsum([triangle_count(self._document, entry) for entry in entries])
            for entry, regions in zip(entries, np.split(viewing.regions, ends), strict=False):
                np.maximum.at(found, materials_of(entry), factors[regions].max())
        return found

    @cached_property
    def _usual_errors(self) -> Array:
        return self._choice.most_errors(self._options.fit.margin)

    def lowered(self, kept: set[int], most_errors: Array | None, drops: Array) -> Array | None:
        """Return bounds under which the `kept` materials' errors fall by their regions' (R,) drops."""
        files = self._files(kept, most_errors)
        if not files:
            return most_errors
        errors = np.sum([one.errors for one in files.values()], 0)
        factors = self._by_material(drops) * np.isin(np.arange(len(errors)), list(kept))
        for index, found in files.items():
            search = self._choice.searches[index]
            if factors[list(search.materials)].max() > RESIZING_DROP:
                search.reject(found)
        earlier = self._usual_errors if most_errors is None else most_errors
        return np.where(factors > 1, errors / np.maximum(factors, 1), earlier)

    @cached_property
    def _sizes(self) -> dict[int, float]:
        """Return about the bytes that each image would take."""
        if self._options.fit.quality is None or self._options.fit.max_bytes is not None:
            # Kernels that do not aim at a look give way only to the images that the source has.
            images = {image for index in self._materials for image in self.images_of(index)}
            return {image: len(self._document.image_file(image)) for image in images}
        quick = self._choice.choose(
            self._materials, self._options.fit.margin, False, self._usual_errors
        )
        if sum(len(found.data) for found in quick.values()) < SMALL_BYTES:
            files = self._files(self._materials)
            return {image: IMAGE_BYTES + len(found.data) for image, found in files.items()}
        return {
            image: IMAGE_BYTES + len(found.data) / (QUICK_EXCESS if found.setting else 1)
            for image, found in quick.items()
        }

    def groups(self, replaced: set[int]) -> list[Group]:
        """Return the groups of the `replaced` materials, each with what its kernels would save."""
        if self._options.image_format == "never" or not replaced:
            return []
        kept = {image for index in self._materials - replaced for image in self.images_of(index)}
        found: list[tuple[set[int], set[int]]] = []
        for index in sorted(replaced):
            materials = {index}
            images = self.images_of(index) - kept
            for other in [pair for pair in found if pair[1] & images]:
                found.remove(other)
                materials |= other[0]
                images |= other[1]
            found.append((materials, images))
        return [
            Group(materials, sum(self._sizes[image] for image in images))
            for materials, images in found
        ]

    def lossy_share(self, kept: set[int]) -> float:
        """Return the part of the picture in which the `kept` materials' images add an error."""
        return self._choice.share(kept) if kept and self._options.image_format != "never" else 0.0

    def _files(self, kept: set[int], most_errors: Array | None = None) -> dict[int, Candidate]:
        if not kept or self._options.image_format == "never":
            return {}
        most_errors = self._usual_errors if most_errors is None else most_errors
        key = frozenset(kept), most_errors.tobytes()
        if key not in self._chosen:
            self._chosen[key] = self._choice.choose(
                kept, self._options.fit.margin, True, most_errors
            )
        return self._chosen[key]

    def new_images(self, kept: set[int], most_errors: Array | None) -> dict[int, NewImage]:
        """Return the files that take the place of the `kept` materials' images."""
        images = {}
        for index, found in self._files(kept, most_errors).items():
            search = self._choice.searches[index]
            if mime_type(found.data) == "image/avif":
                # Blender and many viewers read no AVIF, and would refuse a file that required it.
                images[index] = NewImage(found.data, coding.thumbnail(search.image, search.srgb))
            elif found is not search.original:
                images[index] = NewImage(found.data)
        return images

    def describe(self, material: int, kept: set[int], most_errors: Array | None) -> str:
        """Return what became of a kept material's images, such as "AVIF at 512 x 512"."""
        files = self._files(kept, most_errors)
        kinds = []
        for index in sorted(self.images_of(material)):
            if index not in files or files[index] is self._choice.searches[index].original:
                kinds.append("unchanged")
                continue
            name = (mime_type(files[index].data) or "").removeprefix("image/")
            width, height = files[index].size
            kinds.append(f"{'WebP' if name == 'webp' else name.upper()} at {width} x {height}")
        return ", ".join(dict.fromkeys(kinds))
