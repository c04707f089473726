"""doctor and cache."""

import platform
import sys
from importlib import import_module, metadata
from importlib.util import find_spec
from typing import Any

from hktex import __version__
from hktex.cli import common
from hktex.cli.common import Arguments, Outcome
from hktex.errors import HKTexError
from hktex.utils import accelerators
from hktex.utils.accelerators import FAISS_ADVICE
from hktex.utils.folders import cache_folder

# Module and distribution of what fitting cannot do without.
NEEDED = {
    "numpy": "numpy",
    "scipy": "scipy",
    "numba": "numba",
    "constriction": "constriction",
    "PIL": "pillow",
    "psutil": "psutil",
}
OTHERS = ("drjit", "mitsuba", "faiss-cpu", "faiss-gpu", "xatlas", "torch", "distributed")
# By module: what its absence means.
EXTRAS = {
    "opengl_basisu": "To read KTX2 images, install hktex with its [ktx2] extra.",
    **({} if sys.platform == "darwin" else {"faiss": FAISS_ADVICE}),
}


def _version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def _rendering_problem() -> str | None:
    try:
        accelerators.renderer()
    except HKTexError as error:
        return str(error)
    return None


def _trial_line(backend: str) -> str:
    from hktex.fitting.devices import trial

    verdict = trial.run(backend)
    times = (
        f"{kernels:,} kernels take {gpu:.1f} s, and {cpu:.1f} s on the CPU"
        for kernels, gpu, cpu in zip(trial.KERNELS, verdict.gpu, verdict.cpu, strict=False)
    )
    return f"{backend} in a trial: {verdict.problem or '; '.join(times)}"


def doctor(arguments: Arguments) -> Outcome:
    """Check that this machine can fit, render and use a GPU, and say how to mend what it cannot."""
    problems = []
    for module, distribution in NEEDED.items():
        try:
            import_module(module)
        except Exception as error:
            problems.append(f"{distribution} does not load ({error}). Install hktex again.")
    if not problems:
        from hktex.cli.selftest import self_test

        problems += self_test(everything=arguments.compile)
    packages = {
        name: version for name in (*NEEDED.values(), *OTHERS) if (version := _version(name))
    }
    checks = {
        "fitting": " ".join(problems) or None,
        "rendering": _rendering_problem(),
        **{name: accelerators.problem(name) for name in ("cuda", *accelerators.gpu_drivers())},
    }
    fields = {
        "ok": not problems,
        "version": __version__,
        "python": sys.executable,
        "packages": packages,
        "problems": checks,
    }
    lines = [f"hktex {__version__} on Python {platform.python_version()} ({sys.executable})"]
    lines.append(", ".join(f"{name} {version}" for name, version in packages.items()))
    lines += [f"{name}: {problem or 'ok'}" for name, problem in reversed(checks.items())]
    lines += [advice for module, advice in EXTRAS.items() if find_spec(module) is None]
    lines += [
        _trial_line(name) for name in accelerators.gpu_drivers() if not (problems or checks[name])
    ]
    return Outcome(fields, lines, failed=bool(problems))


def cache(arguments: Arguments) -> Outcome:
    """Show or clear the cache of spectral bases."""
    from hktex.kernels.spectral import cache as bases

    if arguments.clear:
        bases.trim(0)
    sizes = [path.stat().st_size for path in bases.entries()]
    fields = {"folder": str(cache_folder()), "bases": len(sizes), "bytes": sum(sizes)}
    return Outcome(fields, [f"{cache_folder()}: {len(sizes)} bases, {sum(sizes) / 1e6:.0f} MB"])


def add_commands(commands: Any) -> None:
    common.add_command(commands, "doctor", doctor).add_argument(
        "--compile", action="store_true", help="compile all CPU code ahead"
    )
    common.add_command(commands, "cache", cache).add_argument(
        "--clear", action="store_true", help="delete every cached basis"
    )
