"""A finished heat kernel texture: open it, sample it, save it."""

import os
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hktex.channels import Channels, Layout, channel_slices
from hktex.codec import container, payload, sketch
from hktex.codec.codes import BaseColours, KernelCodes, decode_kernels, face_bases
from hktex.codec.container import Container, Header
from hktex.codec.entropy import ColumnReader
from hktex.codec.fingerprint import matching_mesh
from hktex.errors import HKTexError
from hktex.kernels.model import KernelModel, Kernels
from hktex.kernels.registry import model_class
from hktex.progress import Reporter
from hktex.shading import fused
from hktex.shading.compiling import compile_table
from hktex.shading.table import Table
from hktex.surface.instancing import Instancing
from hktex.surface.mesh import Mesh
from hktex.surface.normals import normals_of, shading_normals, turned
from hktex.utils import atomic
from hktex.utils.arrays import Array
from hktex.utils.malformed import Malformed, clause
from hktex.utils.memory import memory_errors

# A spectral file holds this many sampled values, to prove that its basis was solved alike.
# Stored format.
PROBES = 16
PROBE_TOLERANCE = 0.01


@dataclass
class Report:
    """A report says how a fit went.

    Its figures are those of the file's bytes read back, at fresh points.
    """

    psnr: float | None = None
    channel_psnr: dict[str, float] = field(default_factory=dict)
    seconds: float = 0.0
    device: str = ""
    notes: list[str] = field(default_factory=list)
    target_reached: bool | None = None
    view_psnr: float | None = None
    unseen_share: float | None = None
    normal_degrees: float | None = None  # root mean square
    look_psnr: float | None = None  # of lit pictures against the source's
    verdict: str = ""  # that, in words
    # The most by which a colour passes all of the source's near it.
    worst_speck: float | None = None

    # Of a fit from pictures, one for each view (docs/photographs.md).
    pictures: list[dict[str, Any]] = field(default_factory=list)

    look: float | None = None  # the PSNR from which it looks the same; less if it is busy
    pixels: int | None = None  # that its own diagonal spans in the view of the verdict

    def note_target(self, target: float) -> None:
        self.target_reached = self.psnr is not None and self.psnr >= target
        if not self.target_reached:
            self.notes.append(
                f"The target of {target:g} dB was not reached: the best was {self.psnr:.1f} dB. "
                "Allow more kernels or a larger size, or use the High preset."
            )


class Texture:
    """A texture is kernels on a mesh.

    `hktex.fit` and `hktex.load` make one, and it is always exactly what its file holds.
    """

    def __init__(
        self,
        parts: Container,
        instancing: Instancing,
        model: KernelModel,
        base_colours: BaseColours,
        codes: KernelCodes,
    ) -> None:
        # The model, the base colours, the codes and the table number the prototypes alone.
        self.instancing = instancing
        self._parts = parts
        self.kernel_model = model
        self.base_colours = base_colours
        self.codes = codes
        self.header = parts.header
        self.report = Report()

    @property
    def mesh(self) -> Mesh:
        return self.instancing.mesh

    @property
    def model(self) -> str:
        return self.header.model

    @property
    def kernels(self) -> int:
        return self.header.kernels

    @property
    def channels(self) -> Channels:
        """Return the name and width of each group of channels."""
        return self.header.channels

    @property
    def layout(self) -> Layout:
        return self.header.layout

    def decoded(self) -> Kernels:
        """Return the kernels, with their values as they were fitted."""
        return decode_kernels(self.kernel_model, self.header.coding, self.codes)

    @cached_property
    def table(self) -> Table:
        """Return the footprint table, which gives the values in their ranges, not yet clamped."""
        model = self.kernel_model
        kernels = self.decoded()
        offsets, scales = self.layout.mapping()
        kernels = replace(kernels, colours=kernels.colours * scales)
        face_base = face_bases(model.radial, self.base_colours.patches)
        return compile_table(
            model, kernels, face_base, offsets + self.base_colours.values() * scales
        )

    @memory_errors()
    def sample_all(self, faces: ArrayLike, barycentrics: ArrayLike) -> Array:
        """Return the (n, C) values of every channel, in the order of `channels`.

        They are in 0..1 unless the source's were not. A normal comes as its lean.
        """
        layout = self.layout
        points = self.mesh.checked_points(faces, barycentrics)
        shown = self.instancing.to_prototypes(*points)
        values = fused.evaluate(self.table, *shown)
        if layout.vectors and not self.instancing.is_trivial:
            leans = values[:, layout.scalar_width :]
            leans[:] = turned(leans, self.instancing.turns_at(points[0], shown[0]))
        limits = layout.limits() if layout.vectors or layout.ranges else (0, 1)
        return np.clip(values, *limits, out=values)

    def sample_normals(
        self, faces: ArrayLike, barycentrics: ArrayLike, channel: str = "normal"
    ) -> Array:
        """Return the (n, 3) unit normals in the mesh's coordinates: its own, leant as the kernels
        say.
        """
        points = self.mesh.checked_points(faces, barycentrics)
        if channel not in self.layout.vector_names:
            return shading_normals(self.mesh, *points)
        return normals_of(self.mesh, *points, self.sample(*points, channel))

    def sample(
        self, faces: ArrayLike, barycentrics: ArrayLike, channel: str | None = None
    ) -> Array:
        """Return the (n, 3) sRGB colours at (n,) faces and (n, 3) barycentrics, or another
        `channel`'s values.
        """
        return self.sample_all(faces, barycentrics)[:, self.columns(channel)]

    def columns(self, channel: str | None = None) -> slice:
        """Return where a channel group, by default the first, is among all channels."""
        slices = channel_slices(self.channels)
        if channel is not None and channel not in slices:
            raise HKTexError(
                f'The texture has no channel "{channel}". It has: {", ".join(slices)}.'
            )
        return slices[channel or self.channels[0][0]]

    def face_shares(self) -> Array:
        """Return the (F,) part of the kernels that each face answers for."""
        return self.instancing.face_shares(self.codes.faces)

    def to_bytes(self, with_mesh: bool = False) -> bytes:
        return container.pack(
            self._parts._replace(
                header=self.header,
                mesh=container.pack_mesh(self.mesh, self.layout.vectors > 0) if with_mesh else b"",
            )
        )

    def save(self, path: str | os.PathLike[str], with_mesh: bool = False) -> None:
        """Write a .hktex file atomically; `with_mesh` makes it self-contained."""
        atomic.write_bytes(Path(path), self.to_bytes(with_mesh))

    def summary(self) -> dict[str, Any]:
        """Return the report and the file's vital figures, ready for JSON."""
        figures = {"model": self.model, "kernels": self.kernels, "bytes": len(self.to_bytes())}
        figures |= {"copies": self.header.copies, "sheets": self.header.sheets}
        return {**figures, "channels": dict(self.channels), **asdict(self.report)}

    def to_mitsuba(self, channel: str | None = None) -> Any:
        """Return a `mitsuba.Texture`, in linear colour, for a shape without UVs made of the same
        arrays.

        That of a normal is for Mitsuba's `normalmap`.
        """
        from hktex.rendering.texture import mitsuba_texture

        self.columns(channel)
        return mitsuba_texture(
            self.table, self.instancing, self.layout, channel or self.channels[0][0]
        )


def encode(
    header: Header,
    instancing: Instancing,
    model: KernelModel,
    base_colours: BaseColours,
    codes: KernelCodes,
) -> bytes:
    """Return the bytes of a file without its mesh."""
    header = replace(
        header,
        kernels=len(codes),
        options=model.options(),
        copies=len(instancing.instances),
        sheets=len(instancing.maps.sheets),
    )
    data = payload.write_payload(
        instancing, model, base_colours, payload.in_file_order(model, codes)
    )
    return container.pack(Container(header, data, b""))


@memory_errors()
def decode(
    data: bytes,
    mesh: Mesh | None,
    name: str,
    model: KernelModel | None = None,
    report: Reporter | None = None,
) -> Texture:
    """Read a file's bytes. `model` spares building the one that has just written them."""
    parts = container.unpack(data, name)
    header = parts.header
    width = parts.header.layout.width
    if mesh is None:
        mesh = container.unpack_mesh(parts, name)
    elif not isinstance(mesh, Mesh):
        raise HKTexError(f"The mesh must be a hktex.Mesh, not {type(mesh).__name__}.")
    mesh = matching_mesh(header.mesh, mesh, name)
    try:
        reader = ColumnReader(parts.payload)
        if header.kernels > 8 * len(parts.payload):
            raise Malformed("it claims more kernels than it has bits")
        if (header.copies or header.sheets) and not model_class(header.model).supports_instancing:
            raise Malformed(f"{header.model} kernels cannot have instances")
        instancing = payload.read_instancing(reader, mesh, header.copies, header.sheets)
        base_colours = payload.read_base_colours(reader, instancing, width)
        model = model or model_class(header.model).build(
            instancing, base_colours.seams, header.recipe, report or Reporter()
        )
        texture = Texture(
            parts,
            instancing,
            model,
            base_colours,
            payload.read_kernels(reader, model, header.kernels, width),
        )
        drift = (
            np.abs(np.reshape(header.probes, (-1, width)) - probe_values(texture))
            if header.probes
            else 0
        )
    except ValueError as error:
        raise container.damaged(name, clause(error)) from error
    if np.max(drift) > PROBE_TOLERANCE:
        raise HKTexError(
            f"{name}: its spectral basis came out differently here (colours are off by "
            f"{np.max(drift):.3f}). "
            "Run `hktex cache --clear` and give the exact mesh that it was fitted to, or fit "
            "it again."
        )
    if (
        "sketch" in header.mesh
        and texture.kernels
        and sketch.differs(header.mesh["sketch"], sketch_of(texture), texture.mesh)
    ):
        raise HKTexError(
            f"{name} was fitted to a slightly different mesh, and would show specks on this one. "
            "Its vertices may have been rounded, as gltfpack and Draco round them. Give the exact "
            "mesh, or fit again to this one."
        )
    return texture


def sketch_of(texture: Texture) -> list[int]:
    table = texture.table
    bare = table._replace(
        coefficients=table.coefficients._replace(bases=0 * table.coefficients.bases)
    )
    scales = texture.layout.mapping()[1]
    return sketch.sketch(
        texture.kernel_model.mesh,
        texture.codes.faces,
        lambda *points: fused.evaluate(bare, *points) / scales,
    )


def finished(
    header: Header,
    instancing: Instancing,
    model: KernelModel,
    base_colours: BaseColours,
    codes: KernelCodes,
) -> Texture:
    """Return the texture that these parts' bytes open as, with the proofs that a reader will check."""
    fingerprint = {key: value for key, value in header.mesh.items() if key != "sketch"}
    header = replace(header, mesh=fingerprint, probes=[])
    texture = decode(
        encode(header, instancing, model, base_colours, codes), instancing.mesh, "The fit", model
    )
    if texture.kernels:
        probes = probe_values(texture).astype(float).round(3).tolist() if model.has_basis else []
        texture.header = replace(
            texture.header, mesh=fingerprint | {"sketch": sketch_of(texture)}, probes=probes
        )
    return texture


def probe_values(texture: Texture) -> Array:
    """Return the values at fixed points in the faces of a few kernels."""
    faces = texture.codes.faces[np.arange(PROBES) * texture.kernels // PROBES]
    shares = (np.arange(PROBES)[:, None] * [3, 5, 7] % PROBES + 1) / PROBES
    return texture.layout.to_fitted(
        texture.sample_all(faces, shares / shares.sum(1, keepdims=True))
    )


def load(path: str | os.PathLike[str], mesh: Mesh | None = None) -> Texture:
    """Open a .hktex file on `mesh`, or on the mesh that it embeds."""
    return decode(atomic.read_bytes(Path(path)), mesh, f'"{path}"')
