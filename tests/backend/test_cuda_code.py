"""Dr.Jit's real CUDA back end, on a driver that computes nothing."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import null_cuda
import pytest
import shapes

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and a C compiler"
    ),
]
# Dr.Jit writes other code for newer GPUs. Each key's code is assembled for its targets.
TARGETS = {75: (75, 80, 86, 89), 90: (90, 100), 120: (120,)}
ON_CUDA = """
import sys
from pathlib import Path
import null_cuda
folder = Path(sys.argv[1])
null_cuda.NullDriver(null_cuda.SOURCE, folder, int(sys.argv[2]))
import hktex, shapes

def fit(device):
    settings = {"steps": 30, "rounding_steps": 1, "share_repeats": False}
    source = shapes.whole_material()
    return hktex.fit_model(source, quality="low", kernels=150, settings=settings, device=device)

wanted, fetched = null_cuda.recorded(lambda: fit("llvm"))
with null_cuda.replaying(fetched):
    got = fit("cuda")
assert got.report.device == "cuda" and got.to_bytes() == wanted.to_bytes()
"""


@pytest.mark.parametrize("capability", TARGETS)
def test_ptxas_accepts_every_kernel_of_a_fit(capability, tmp_path):
    places = os.pathsep.join(str(Path(module.__file__).parent) for module in (null_cuda, shapes))
    environment = {**os.environ, "PYTHONPATH": places}
    subprocess.run(
        [sys.executable, "-c", ON_CUDA, tmp_path, str(capability)], env=environment, check=True
    )
    (ptxas,) = Path(sysconfig.get_path("purelib"), "nvidia").glob("*/bin/ptxas")
    kernels = [path for path in tmp_path.glob("*.ptx") if ".entry drjit_" in path.read_text()]
    assert len(kernels) >= 20 and any(".local" in path.read_text() for path in kernels)
    for target in TARGETS[capability]:
        for path in kernels:
            subprocess.run(
                [ptxas, "-O1", f"-arch=sm_{target}", path, "-o", tmp_path / "code"], check=True
            )


def test_auto_leaves_a_gpu_that_computes_wrongly_and_says_so(tmp_path):
    environment = {
        **os.environ,
        **null_cuda.built(null_cuda.SOURCE, tmp_path),
        "HKTEX_CACHE": str(tmp_path),
    }
    words = "fit", shapes.write_obj(tmp_path), "--kernels=30", "--preset=draft", "--json"
    report = json.loads(
        subprocess.check_output([sys.executable, "-m", "hktex", *words], env=environment)
    )
    assert report["device"] == "cpu" and "CUDA cannot be used" in report["notes"][0]
    assert "wrong numbers" in (tmp_path / "trial-cuda.json").read_text()
