"""The spectral model's GPU path: torch tensors and the Dr.Jit evaluator. It runs on LLVM too."""

from importlib import import_module

import drjit as dr
import numpy as np
import torch

from hktex.fitting.devices.cpu import Device
from hktex.shading.fused import Batch
from hktex.shading.jit import JitTable
from hktex.shading.table import Coefficients, Table
from hktex.utils.arrays import Array, DeviceArray
from hktex.utils.jit import Float
from hktex.utils.memory import is_out_of_memory
from hktex.utils.simd import WIDTH

LEAST_PACKETS = 64


class TensorDevice(Device):
    takes_graded_cells = False

    def __init__(self, backend: str) -> None:
        super().__init__()
        self.name = backend
        self._torch_device = torch.device("cuda" if backend == "cuda" else "cpu")
        self._table = JitTable(import_module(f"drjit.{backend}.ad"))
        self._packets_at_once = 1 << 30

    def release(self) -> None:
        dr.flush_malloc_cache()
        torch.cuda.empty_cache()

    def put(self, array: Array) -> DeviceArray:
        return torch.as_tensor(array, device=self._torch_device)

    def _backward(self, batch: Batch, packets: slice) -> Array:
        backend = self._table.backend
        points = slice(packets.start * WIDTH, packets.stop * WIDTH)
        faces = backend.UInt32(np.repeat(batch.faces[packets], WIDTH).astype(np.uint32))
        values = self._table.evaluate(faces, *(backend.Float(row[points]) for row in batch.points))
        weights = np.broadcast_to(batch.weights, batch.targets.shape)
        # Gradients pass the clamp, or a value beyond it could never come back.
        values[: batch.clamped] = [
            value + dr.detach(dr.clip(value, 0, 1) - value) for value in values[: batch.clamped]
        ]
        errors: Float = sum(
            backend.Float(np.array(weight[points]))
            * dr.square(value - backend.Float(target[points]))
            for value, target, weight in zip(values, batch.targets, weights, strict=True)
        )
        dr.backward(errors / 2)
        return np.array(errors)

    def gradients(self, table: Table, batch: Batch) -> tuple[Coefficients, Array]:
        while True:
            size = min(self._packets_at_once, len(batch.cells))
            try:
                self._table.load(table, differentiable=True)
                errors = [
                    self._backward(batch, slice(start, start + size))
                    for start in range(0, len(batch.cells), size)
                ]
                return self._table.gradient(), np.concatenate(errors)
            except (MemoryError, RuntimeError) as error:
                if not is_out_of_memory(error) or size <= LEAST_PACKETS:
                    raise
                self._packets_at_once = size // 2
                self.note("Video memory ran short, so each batch was split.")
                self.release()
