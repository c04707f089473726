"""Where the package keeps what only saves time."""

import os
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    return Path(os.environ.get("HKTEX_CACHE") or platformdirs.user_cache_dir("hktex", False))
