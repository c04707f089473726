"""Faces that show what another face or a sheet shows, as on leaves, mirrored halves and tiles."""

from functools import cached_property

import numpy as np

from hktex.surface.mesh import Mesh
from hktex.surface.normals import inverted, nearest_turns
from hktex.surface.sheets import SIZE_STEPS, SheetMaps
from hktex.surface.topology import by_first_use
from hktex.utils.arrays import Array

# Corner i of an instance is corner ORDERS[order, i] of its prototype. The last three are mirrored.
# Stored format.
ORDERS = (np.arange(6)[:, None] + np.repeat([1, -1], 3)[:, None] * np.arange(3)) % 3
_INVERSES = np.argsort(ORDERS, 1)


def orders_of(corners: Array) -> Array:
    """Invert `ORDERS`."""
    return corners[:, 0] + 3 * (corners[:, 1] != (corners[:, 0] + 1) % 3)


class Instancing:
    """An instancing gives each face the prototype that it shows, and its corner order.

    A prototype shows itself.

    Kernels live on `prototype_mesh`: the prototypes that lie on no sheet, and then the sheets.
    """

    def __init__(
        self, mesh: Mesh, prototypes: Array, orders: Array, maps: SheetMaps | None = None
    ) -> None:
        """Take (F,) prototypes and orders. Of `maps`, only the prototypes' rows are read."""
        self.mesh = mesh
        self.prototypes = prototypes
        self.orders = orders
        self.maps = SheetMaps.none(len(prototypes))
        if maps is not None and maps.sheets:
            codes = np.take_along_axis(maps.codes[prototypes], self.corners[..., None], 1)
            self.maps = SheetMaps(maps.sheets, maps.numbers[prototypes], codes)
        self.on_sheet = self.maps.numbers >= 0
        is_prototype = prototypes == np.arange(len(prototypes))
        self.instances = np.flatnonzero(~is_prototype)
        self.prototype_faces = np.flatnonzero(is_prototype & ~self.on_sheet)
        # The face of `prototype_mesh` that each face shows, unless it lies on a sheet.
        self.prototype_rows = np.maximum(np.cumsum(is_prototype & ~self.on_sheet) - 1, 0)[
            prototypes
        ]

    @staticmethod
    def none(mesh: Mesh) -> "Instancing":
        return Instancing(mesh, np.arange(len(mesh.faces)), np.zeros(len(mesh.faces), np.int64))

    @property
    def is_trivial(self) -> bool:
        return len(self.instances) == 0 and not self.maps.sheets

    @cached_property
    def prototype_mesh(self) -> Mesh:
        mesh, kept = self.mesh, self.prototype_faces
        if not self.maps.sheets:
            return mesh if self.is_trivial else mesh.part(kept)
        vertices = [mesh.vertices]
        welded = [mesh.welded[kept]]
        # Far from the mesh and from each other, as neighbours are found by position.
        origin = mesh.vertices.max(0) + mesh.scale
        first_vertex = mesh.welded_count
        for sheet in self.maps.sheets:
            flat = sheet.corners().reshape(-1, 2) * mesh.scale * 2 ** (sheet.size / SIZE_STEPS)
            vertices.append(origin + np.column_stack([flat, np.zeros(len(flat))]))
            welded.append(first_vertex + sheet.welded())
            origin = origin + [0, 0, mesh.scale]
            first_vertex = welded[-1].max() + 1
        faces = np.r_[
            mesh.faces[kept],
            len(mesh.vertices) + np.arange(3 * self.maps.starts[-1]).reshape(-1, 3),
        ]
        whole = Mesh(np.concatenate(vertices), faces)
        whole.welded = by_first_use(np.concatenate(welded))
        return whole

    @property
    def corners(self) -> Array:
        """Return the (F, 3) corner of its prototype that each corner shows."""
        return ORDERS[self.orders]

    @cached_property
    def shown_corners(self) -> Array:
        """Return the (F, 3, 2) places of each face's corners in its prototype's frame, or on its
        sheet.
        """
        base, along, height = self.mesh.frames[self.prototypes].T
        flat = np.stack([0 * base, 0 * base, base, 0 * base, along, height], 1).reshape(-1, 3, 2)
        shown = np.take_along_axis(flat, self.corners[..., None], 1)
        return np.where(self.on_sheet[:, None, None], self.maps.points, shown)

    @cached_property
    def turns(self) -> Array:
        """Return the (F, 3) turns that carry a vector from there into each face's own frame."""
        return inverted(nearest_turns(self.mesh, np.arange(len(self.orders)), self.shown_corners))

    def half_turns(self, rows: Array) -> Array:
        """Return -1 for those faces of `prototype_mesh` whose frame is turned against their sheet,
        and else 1.
        """
        return np.where((rows - len(self.prototype_faces)).clip(0, None) % 2, -1, 1)

    def turns_at(self, faces: Array, rows: Array) -> Array:
        """Return the (n, 3) turns into `faces` from the faces of `prototype_mesh` that points on
        them show.
        """
        turns = self.turns[faces]
        turns[:, :2] *= self.half_turns(rows)[:, None]
        return turns

    def to_prototypes(self, faces: Array, barycentrics: Array) -> tuple[Array, Array]:
        """Return the points of `prototype_mesh` that these points show."""
        if self.is_trivial:
            return faces, barycentrics
        rows = self.prototype_rows[faces]
        weights = np.take_along_axis(barycentrics, _INVERSES[self.orders[faces]], 1)
        if self.maps.sheets:
            mapped = np.flatnonzero(self.on_sheet[faces])
            triangles, weights[mapped] = self.maps.locate(faces[mapped], barycentrics[mapped])
            rows[mapped] = len(self.prototype_faces) + triangles
        return rows, weights

    def is_instanced(self, faces: Array) -> Array:
        """Mark those of the faces whose kernels other faces may show."""
        return self.on_sheet[faces] | (np.bincount(self.prototypes)[self.prototypes[faces]] > 1)

    def face_shares(self, kernel_faces: Array) -> Array:
        """Return each face's (F,) part of the kernels on these (K,) faces of `prototype_mesh`."""
        counts = np.bincount(kernel_faces, minlength=len(self.prototype_mesh.faces))
        users = np.bincount(self.prototypes)[self.prototypes]
        shares = counts[self.prototype_rows] / users * ~self.on_sheet
        sheet_areas = self.mesh.areas * self.on_sheet
        on_sheets = counts[len(self.prototype_faces) :].sum()
        shares += on_sheets * sheet_areas / (sheet_areas.sum() + 1e-30)
        return (shares + self.mesh.areas) / (len(kernel_faces) + 1)

    def torn(self) -> Array:
        """Mark the (3F,) half-edges whose neighbour shows another edge than they do."""
        mesh = self.mesh
        marks = np.take_along_axis(mesh.welded[self.prototypes], self.corners, 1)[..., None]
        if self.maps.sheets:
            places = (
                self.maps.codes
                % np.left_shift(1, self.maps.table.bits)[self.maps.numbers, None, None]
            )
            sheet_marks = np.dstack([np.repeat(self.maps.numbers[:, None], 3, 1), places])
            marks = np.where(self.on_sheet[:, None, None], -1 - sheet_marks, marks)
        return mesh.jumps(marks)
