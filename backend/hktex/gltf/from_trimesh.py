"""Read trimesh's objects, and through trimesh the formats that we have no reader for."""

import io
from pathlib import Path
from typing import Any

from hktex.errors import HKTexError
from hktex.gltf.document import Document
from hktex.utils import atomic

FORMATS = ".stl", ".off", ".3mf", ".dae"


def is_trimesh_object(given: object) -> bool:
    return any(kind.__module__.startswith("trimesh.") for kind in type(given).__mro__)


def trimesh_document(given: Any, path: Path = Path("trimesh.glb")) -> Document:
    """Return a `Trimesh` or a `Scene` as a glTF document."""
    import trimesh

    if not isinstance(given, trimesh.Trimesh | trimesh.Scene) or given.is_empty:
        raise HKTexError(
            f'"{path.name}" has no triangles. Give a Trimesh or a Scene that has some.'
        )
    return Document(path, trimesh.exchange.gltf.export_glb(given))


def read_with_trimesh(path: Path) -> Document:
    data = atomic.read_bytes(path)
    advice = f'Reading "{path.name}" needs trimesh. Run: pip install "hktex[formats]"'
    try:
        import trimesh

        beside = trimesh.resolvers.FilePathResolver(str(path))
        loaded = trimesh.load(io.BytesIO(data), path.suffix[1:].lower(), beside, process=False)
    except ImportError as error:
        raise HKTexError(advice) from error
    except Exception as error:
        # Its readers raise whatever their parsers do.
        raise HKTexError(f'"{path.name}" is not a valid {path.suffix} file: {error}') from error
    return trimesh_document(loaded, path)
