"""Heat kernel textures: UV-free textures that live on the surface.

After Foti, Korkmaz, Zafeiriou and Birdal, "Heat Kernel Textures" (ECCV 2026).
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hktex.errors import HKTexError
from hktex.progress import Progress
from hktex.utils import libraries, moved

if TYPE_CHECKING:
    from hktex.api import fit, fit_model, refit
    from hktex.api.converting import convert
    from hktex.api.transferring import transfer
    from hktex.api.views import fit_views
    from hktex.models import read_model
    from hktex.sources.cameras import Camera, View
    from hktex.sources.model import Layer, SourceModel
    from hktex.sources.readers.views import read_views
    from hktex.surface.mesh import Mesh
    from hktex.texture import Report, Texture, load

__version__ = "0.4.0"
__all__ = [
    "Camera",
    "HKTexError",
    "Layer",
    "Mesh",
    "Progress",
    "Report",
    "SourceModel",
    "Texture",
    "View",
    "convert",
    "fit",
    "fit_model",
    "fit_views",
    "load",
    "read_model",
    "read_views",
    "refit",
    "transfer",
]

# Imported on first use, so that `hktex --help` and `hktex doctor` work at once, even when broken.
_HOMES = {
    "Camera": "sources.cameras",
    "Layer": "sources.model",
    "Mesh": "surface.mesh",
    "SourceModel": "sources.model",
    "View": "sources.cameras",
    "Report": "texture",
    "Texture": "texture",
    "convert": "api.converting",
    "fit": "api",
    "fit_model": "api",
    "fit_views": "api.views",
    "load": "texture",
    "read_views": "sources.readers.views",
    "read_model": "models",
    "refit": "api",
    "transfer": "api.transferring",
}


libraries.show_libraries()
moved.keep_old_paths()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hktex' has no attribute {name!r}")
    return getattr(import_module(f"hktex.{_HOMES[name]}"), name)
