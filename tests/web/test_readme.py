"""The package as a new project gets it, with the examples of its README as they are written."""

import gzip
import json
import os
import re
import shutil
import subprocess
import tarfile
from subprocess import PIPE

import numpy as np
import pytest
from browser import WEB

PACKAGES = WEB.parent / "examples" / "viewers" / "node_modules"
VITE = "node", PACKAGES / "vite/bin/vite.js"
PAGE = '<link rel="icon" href="data:,"><body><script type="module" src="/main.js"></script>'


def example(language):
    return re.search(f"```{language}\n(.*?)```", (WEB / "README.md").read_text(), re.DOTALL)[1]


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    folder = tmp_path_factory.mktemp("package")
    words = ["npm", "pack", "--json", "--ignore-scripts", "--pack-destination", folder]
    subprocess.run(words, cwd=WEB, check=True, capture_output=True)
    with tarfile.open(next(folder.glob("*.tgz"))) as archive:
        archive.extractall(folder, filter="data")
    return folder / "package"


def project(folder, package, **others):
    shutil.copytree(package, folder / "node_modules" / "hktex-three")
    for name, source in others.items():
        (folder / "node_modules" / name).parent.mkdir(exist_ok=True)
        (folder / "node_modules" / name).symlink_to(PACKAGES / source)
    (folder / "package.json").write_text('{"type": "module"}')


def test_it_is_small_typed_and_free_to_bundle(package):
    description = json.loads((package / "package.json").read_text())
    for entry, name in (".", "HKTexPlugin"), ("./expand", "expand"):
        assert name in (package / description["exports"][entry]["types"]).read_text()
    assert len(gzip.compress((package / "dist/index.js").read_bytes())) < 45_000
    assert "<" in description["peerDependencies"]["three"]
    assert {path.parent.name for path in package.rglob("*.ts")} == {"types"}
    assert not re.search(r"\bimport\s*[({*\"]", (package / "dist/expand.js").read_text())
    assert description["license"] == "MIT"
    assert "MIT" in (package / "LICENSE").read_text()
    assert "fflate" in (package / "NOTICES.md").read_text()


@pytest.fixture(params=["three-oldest", "three"])
def vite_project(request, pair, package, tmp_path):
    project(tmp_path, package)
    # Vite's server refuses files behind a link that leaves the project.
    shutil.copytree(PACKAGES / request.param, tmp_path / "node_modules" / "three")
    (tmp_path / "public").mkdir()
    shutil.copy(pair[1], tmp_path / "public" / "model.glb")
    (tmp_path / "index.html").write_text(PAGE)
    (tmp_path / "main.js").write_text(example("js") + 'document.body.dataset.state = "shown";')
    return tmp_path


def colours(pixels):
    return len(np.unique(pixels.reshape(-1, 3), axis=0))


def test_the_example_runs_in_a_new_vite_project(stage, vite_project):
    subprocess.run([*VITE, "build"], cwd=vite_project, check=True)
    with stage.site(vite_project / "dist"):
        assert colours(stage.visit("index.html")) > 1000


def test_the_example_runs_on_vites_development_server(stage, vite_project):
    words = [*VITE, "--host", "127.0.0.1"]
    plain = os.environ | {"NO_COLOR": "1"}
    with subprocess.Popen(
        words, cwd=vite_project, env=plain, stdin=PIPE, stdout=PIPE, text=True
    ) as server:
        try:
            address = next(line.split()[-1] for line in server.stdout if "127.0.0.1" in line)
            assert colours(stage.visit("index.html", address)) > 1000
        finally:
            server.terminate()


def test_the_react_recipe_type_checks(package, tmp_path):
    names = "three", "@types/three", "react", "@types/react", "@react-three/fiber"
    project(tmp_path, package, **{name: name for name in names})
    flags = "--noEmit --strict --skipLibCheck --jsx react-jsx --module preserve"

    def errors(source):
        (tmp_path / "Model.tsx").write_text(source)
        words = [WEB / "node_modules/.bin/tsc", *flags.split(), "Model.tsx"]
        return subprocess.run(words, cwd=tmp_path, capture_output=True, text=True).stdout

    assert errors(example("tsx")) == ""
    assert "GLTFParser" in errors(example("tsx").replace("HKTexPlugin(parser)", "HKTexPlugin(1)"))
