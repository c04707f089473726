"""Write models with variants, fifty morph targets and a long animation, for yardstick.py.

python benchmarks/generated.py out/generated
"""

import importlib
import sys
from pathlib import Path

import suite

sys.path.insert(0, str(suite.ROOT / "tests" / "backend"))
scenes = importlib.import_module("scenes")

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    scenes.with_variants(folder / "variants.glb")
    scenes.with_morphs(folder / "morphs.glb")
    scenes.with_long_animation(folder / "animation.glb")
