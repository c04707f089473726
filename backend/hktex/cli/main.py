"""Parse the command line, and turn outcomes into output and exit codes."""

import argparse
import io
import json
import os
import sys

from hktex import __version__
from hktex.cli import assets, batch, comparing, fitting, machine, pictures
from hktex.errors import HKTexError
from hktex.utils.process import tune_process
from hktex.utils.supervision import supervised

FAILED = 1
INTERRUPTED = 130
BROKEN_PIPE = 141
NO_CACHE = (
    "hktex: note: neither the installation nor a home folder can be written, so every run "
    "compiles anew. Name a folder in NUMBA_CACHE_DIR to keep the compiled code."
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hktex", description="Heat kernel textures: UV-free textures that live on the surface."
    )
    parser.add_argument("--version", action="version", version=f"hktex {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (assets, fitting, batch, comparing, pictures, machine):
        module.add_commands(commands)
    return parser


def _run(argv: list[str] | None) -> int:
    tune_process()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    arguments = _parser().parse_args(argv)
    try:
        may_use_gpu = (
            getattr(arguments, "device", "cpu") != "cpu" and arguments.run is not batch.batch
        )
        if argv is None and may_use_gpu and (code := supervised()) is not None:
            return code
        outcome = arguments.run(arguments)
    except (HKTexError, MemoryError) as error:
        message = (
            str(error)
            if isinstance(error, HKTexError)
            else "Out of memory. Close other programs, or use a smaller input."
        )
        print(f"hktex: error: {message}", file=sys.stderr)
        if arguments.json:
            print(json.dumps({"error": message}), flush=True)
        return FAILED
    except KeyboardInterrupt:
        print("hktex: interrupted", file=sys.stderr)
        return INTERRUPTED
    if getattr(sys.modules.get("hktex.utils.parallel"), "uncached", None):
        print(NO_CACHE, file=sys.stderr)
    print(json.dumps(outcome.fields) if arguments.json else "\n".join(outcome.lines), flush=True)
    return FAILED if outcome.failed else 0


def main(argv: list[str] | None = None) -> int:
    try:
        return _run(argv)
    except BrokenPipeError:
        # The reader has left, as `head` does. Python flushes once more at exit, and must not fail.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
