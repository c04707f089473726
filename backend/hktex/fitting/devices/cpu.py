"""The CPU device, which the others extend."""

from hktex.shading import fused
from hktex.shading.fused import Batch
from hktex.shading.table import Coefficients, Table
from hktex.utils.arrays import Array, DeviceArray


class Device:
    """The CPU: numpy arrays and the Numba evaluator."""

    name, variant = "cpu", "llvm_ad_rgb"

    def __init__(self) -> None:
        # What the user should know about this choice.
        self.notes: list[str] = []

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def put(self, array: Array) -> DeviceArray:
        return array

    def gradients(self, table: Table, batch: Batch) -> tuple[Coefficients, Array]:
        """As `fused.gradients`, with the coefficients and their gradients on this device."""
        return fused.gradients(table, batch)
