"""Set up, test, demonstrate and package HKTex. Needs only Python 3.11 or newer."""

import argparse
import os
import sys

from tasks.environments import (
    BPY,
    ROOT,
    backend,
    blenders,
    bpy_python,
    drop_stale_kernels,
    npm,
    run,
    with_addon,
)
from tasks.packaging import PLATFORMS, PYTHONS, check_pins, package
from tasks.testing import SUITES, USUAL_SUITES, quick_test, test


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("setup", help="make .venv with the backend and the development tools")
    commands.add_parser("lint", help="run ruff, mypy, Biome and tsc")
    commands.add_parser("check-pins", help="resolve the installer's pins for every platform")
    commands.add_parser(
        "demo", help="convert a vase and light a room through the add-on, into out/"
    )
    script = commands.add_parser(
        "blender", help="run a script in bpy, with the add-on built and the backend set"
    )
    tests = commands.add_parser("test", help="run the tests; other arguments go to pytest")
    tests.add_argument(
        "--suite", nargs="+", choices=SUITES, help="by default all but windows, which --long adds"
    )
    tests.add_argument(
        "--quick", action="store_true", help="only the backend's tests that are not marked slow"
    )
    tests.add_argument(
        "--long",
        action="store_true",
        help="leave nothing out, as before a release",
    )
    for command in (script, tests):
        command.add_argument("--bpy", action="append", choices=BPY, help="the Blender version")
    packaging = commands.add_parser(
        "package", help="write the extension zip, and a repository of it, to dist/"
    )
    packaging.add_argument(
        "--offline", choices=PLATFORMS, help="add every dependency for this platform"
    )
    packaging.add_argument(
        "--python", choices=PYTHONS, default=PYTHONS[0], help="3.13 from Blender 5.1 on"
    )
    arguments, rest = parser.parse_known_args()
    if rest and arguments.command not in ("test", "blender"):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")

    # The environments are installed without bytecode, so it must be kept once it is made.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    python = backend()
    if arguments.command in ("setup", "lint", "test"):
        backend(with_tools=True)
    drop_stale_kernels()
    if arguments.command == "lint":
        for words in (["ruff", "check"], ["ruff", "format", "--check"], ["mypy"]):
            run(python, "-m", *words)
        npm("lint")
    elif arguments.command == "setup":
        npm("build")
    elif arguments.command == "check-pins":
        check_pins()
    elif arguments.command == "package":
        package(arguments.offline, arguments.python)
    elif arguments.command == "test" and arguments.quick:
        quick_test(rest)
    elif arguments.command == "test":
        suites = arguments.suite or list(SUITES if arguments.long else USUAL_SUITES)
        test(suites, arguments.bpy, rest, arguments.long)
    elif arguments.command == "demo":
        sys.exit(
            with_addon(package(), bpy_python(blenders(None)[0]), "examples/demo.py", ROOT / "out")
        )
    elif arguments.command == "blender":
        sys.exit(with_addon(package(), bpy_python(blenders(arguments.bpy)[0]), *rest))


if __name__ == "__main__":
    main()
