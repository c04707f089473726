import os
from collections import Counter
from importlib.util import find_spec

import pytest
import shapes
from fetch_models import models_folder
from hypothesis import settings

import hktex
from hktex.kernels.model import Recipe
from hktex.kernels.spectral.model import SpectralModel
from hktex.kernels.spectral.settings import SpectralSettings
from hktex.progress import Reporter
from hktex.surface.instancing import Instancing
from hktex.utils import accelerators

# These compare with the plain reference, which is written in PyTorch.
NEED_TORCH = "devices", "evaluators", "look", "normals", "spectral"
collect_ignore = [] if find_spec("torch") else [f"test_{name}.py" for name in NEED_TORCH]
# Wine has no LLVM, on which these run the GPU's code and Mitsuba.
collect_ignore += ["test_resident.py", "test_rendering.py"] if accelerators.problem("llvm") else []
# The fuzzer limits its memory, as only POSIX can.
collect_ignore += [] if find_spec("resource") else ["test_fuzz.py"]
SLOW_COST = 15  # a slow test takes about as long as this many others

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["HKTEX_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def models():
    folder = models_folder()
    if not folder.is_dir():
        pytest.skip("no models: run tools/fetch_models.py")
    return folder


@pytest.fixture(scope="session")
def make_spectral(private_cache):
    def make(mesh, **overrides):
        given = {"kernels": 200, "modes": 48, "power": 1.0, **overrides}
        kernels = given.pop("kernels")
        given_vectors = given.pop("vectors", 0)
        options = SpectralSettings(**given).options(kernels, mesh.welded_count)
        return SpectralModel.build(
            Instancing.none(mesh), [], Recipe(options, given_vectors), Reporter()
        )

    return make


@pytest.fixture(params=["local", "spectral"])
def model(request, make_spectral):
    return (
        shapes.local_model(shapes.blob())
        if request.param == "local"
        else make_spectral(shapes.blob())
    )


@pytest.fixture(scope="session")
def fitted():
    return shapes.quick_fit(shapes.blob())


@pytest.fixture(scope="session")
def repeated():
    source = shapes.repeating()
    return shapes.quick_fit(source.mesh, source.sampler())


@pytest.fixture(scope="session")
def whole():
    return hktex.fit_model(shapes.whole_material(), kernels=600, settings=shapes.QUICK)


def pytest_addoption(parser):
    parser.addoption("--shard", default="1/1", help="run part N of M of the tests, as N/M")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Deal out whole files, so that the tests of one still share its fits."""
    number, count = map(int, config.getoption("--shard").split("/"))
    costs = Counter()
    for item in items:
        costs[item.path] += SLOW_COST if item.get_closest_marker("slow") else 1
    loads = [0] * count
    own = set()
    for path, cost in costs.most_common():
        lightest = loads.index(min(loads))
        loads[lightest] += cost
        if lightest == number - 1:
            own.add(path)
    items[:] = [item for item in items if item.path in own]
