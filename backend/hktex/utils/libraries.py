"""Help native libraries to be found, before any is loaded."""

import os
import sys
from pathlib import Path

# Dr.Jit looks on the default path and under Homebrew. These are MacPorts' and conda's places.
_MAC_LLVMS = ("/opt/local/libexec", "llvm-*/lib/libLLVM.dylib"), (sys.prefix, "lib/libLLVM*.dylib")
_HOMEBREW_LLVM = Path("/opt/homebrew/opt/llvm")


def show_libraries() -> None:
    if sys.platform == "win32" and Path(sys.prefix, "msvcp140.dll").exists():
        # From the msvc-runtime package. Blender keeps its own copy to itself.
        os.add_dll_directory(sys.prefix)
    if sys.platform == "darwin" and not _HOMEBREW_LLVM.exists():
        found = [path for folder, pattern in _MAC_LLVMS for path in Path(folder).glob(pattern)]
        if found:
            os.environ.setdefault("DRJIT_LIBLLVM_PATH", str(max(found)))
