"""Keep the import paths at which earlier releases had the public functions and classes."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "hktex.fitting.source": "hktex.sources.model",
    "hktex.formats": "hktex.sources.readers",
    "hktex.formats.models": "hktex.models",
    "hktex.fitting.look": "hktex.look.viewing",
    "hktex.fitting.quality.look": "hktex.look.viewing",
    "hktex.assets.conversion": "hktex.api.converting",
    "hktex.multiview": "hktex.api.views",
    "hktex.sources.readers.models": "hktex.models",
    "hktex.formats.views": "hktex.sources.readers.views",
    "hktex.rendering.cameras": "hktex.sources.cameras",
    "hktex.rendering.observations": "hktex.sources.cameras",
}


class _OldPaths:
    """This finds and loads modules that hold the very objects of their successors."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader, is_package=True) if name in MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        members = vars(import_module(MOVED[module.__name__])).items()
        vars(module).update({name: member for name, member in members if name[0] != "_"})


def keep_old_paths() -> None:
    sys.meta_path.append(_OldPaths())
