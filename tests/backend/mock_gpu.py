"""A GPU for processes that the tests start. It computes on the CPU, and notes each use in a file.

MOCK_GPU names that file, and MOCK_GPU_FAULT may be "abort" or "error".
"""

import os
from pathlib import Path

from hktex.errors import HKTexError
from hktex.fitting import pipeline
from hktex.fitting.devices import choice
from hktex.fitting.devices.cpu import Device
from hktex.utils import accelerators

plain_begin = pipeline.Pipeline.begin


class MockGpu(Device):
    name = "cuda"


def begin(self, report):
    with Path(os.environ["MOCK_GPU"]).open("a") as uses:
        print(self.device.name, file=uses)
    fault = self.device.name == "cuda" and os.environ.get("MOCK_GPU_FAULT")
    if fault == "abort":
        os.abort()
    if fault == "error":
        raise HKTexError("The mock GPU refuses.")
    return plain_begin(self, report)


pipeline.Pipeline.begin = begin
accelerators.gpu_drivers = lambda: {"cuda": "1"}
accelerators.problem = lambda *_: None
choice._resident = lambda name: MockGpu()
