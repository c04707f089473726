"""batch: fit a folder of models, past bad files and across interruptions."""

import hashlib
import json
from collections import Counter
from pathlib import Path
from typing import Any

from hktex.cli import common, workers
from hktex.cli.common import Arguments, Outcome
from hktex.cli.workers import Entry
from hktex.errors import HKTexError
from hktex.progress import Progress
from hktex.utils import atomic

REPORT = "report.json"
# The flags that suit only one of the two formats.
FIT_FLAGS = "--model", "--with-mesh"
CONVERT_FLAGS = "--images", "--geometry", "--keep-uvs", "--simplify", "--view", "--plain"
# Models that only Blender reads for us.
OTHER_MODELS = {".3ds", ".abc", ".blend", ".fbx", ".vrm", ".x3d"}
OTHER_MODELS |= {".usd", ".usda", ".usdc", ".usdz"}


def _option_words(arguments: Arguments) -> list[str]:
    """Return the flags that each model's own command gets."""
    valued = "kernels quality max_kb target_psnr model preset device seed pixels images geometry"
    words = []
    for name in f"{valued} colour_only with_mesh keep_uvs simplify view plain".split():
        flag = "--" + name.replace("_", "-")
        value = getattr(arguments, name)
        if value is True:
            words.append(flag)
        elif value is not None and value is not False:
            words.append(f"{flag}={value}")
    return words + [f"--set={name}={json.dumps(value)}" for name, value in arguments.set]


def _stamp(files: list[str], words: list[str]) -> str:
    """Return a hash that changes with the options, and with any file that the fit read or wrote."""
    states = [
        (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None
        for path in map(Path, files)
    ]
    return hashlib.sha256(json.dumps([states, words]).encode()).hexdigest()[:16]


def _earlier(path: Path) -> dict[str, Entry]:
    try:
        return (
            {entry["input"]: entry for entry in json.loads(path.read_bytes())["files"]}
            if path.exists()
            else {}
        )
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise HKTexError(
            f'"{path}" is not a report of hktex batch. Move it, or choose another output folder.'
        ) from error


def _outputs(folder: Path, out: Path, suffix: str) -> dict[str, Path]:
    """Return each model's output. Models that differ in their suffix alone keep it in the name."""
    from hktex.models import SUFFIXES

    models = sorted(
        path.relative_to(folder)
        for path in folder.rglob("*")
        if path.suffix.lower() in SUFFIXES
        and path.is_file()
        and (out == folder or out not in path.parents)
        and not (out == folder and path.name.endswith(suffix))
    )
    stems = Counter(str(path.with_suffix("")).casefold() for path in models)
    names = [
        path.name if stems[str(path.with_suffix("")).casefold()] > 1 else path.stem
        for path in models
    ]
    return {
        path.as_posix(): out / path.with_name(name + suffix)
        for path, name in zip(models, names, strict=True)
    }


def _unsupported(folder: Path) -> list[str]:
    found = (path for path in folder.rglob("*") if path.suffix.lower() in OTHER_MODELS)
    return sorted(path.relative_to(folder).as_posix() for path in found if path.is_file())


def batch(arguments: Arguments) -> Outcome:
    """Fit every model under a folder. Run it again to go on where it stopped."""
    folder = arguments.input.resolve()
    out = arguments.output.resolve()
    words = _option_words(arguments)
    is_glb = arguments.format == "glb"
    for word in words:
        if word.startswith(FIT_FLAGS if is_glb else CONVERT_FLAGS):
            flag = word.partition("=")[0]
            raise HKTexError(f"{flag} does not go with --format {arguments.format}.")
    outputs = _outputs(
        folder, out, ".hktex.glb" if is_glb and out == folder else "." + arguments.format
    )
    earlier = _earlier(out / REPORT)
    unsupported = _unsupported(folder)
    if not outputs:
        others = f" Convert these in Blender: {', '.join(unsupported)}." if unsupported else ""
        raise HKTexError(
            f'There is no glTF, GLB, OBJ or PLY file under "{arguments.input}".{others}'
        )
    entries, work = {}, {}
    for name, output in outputs.items():
        entry = earlier.get(name, {})
        if "stamp" in entry and entry["stamp"] == _stamp([*entry["inputs"], str(output)], words):
            entries[name] = {**entry, "status": "skipped"}
            continue
        try:
            output.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise HKTexError(f'Cannot create "{output.parent}": {error.strerror}.') from error
        command = "convert" if is_glb else "fit"
        work[name] = [command, "--json", str(folder / name), f"--output={output}", *words]

    unwritten: list[str] = []

    def write_report() -> Entry:
        counts = {
            status: sum(entry["status"] == status for entry in entries.values())
            for status in ("done", "skipped", "failed")
        }
        report = {
            **counts,
            "pending": len(outputs) - len(entries),
            "unsupported": unsupported,
            "files": [entries[name] for name in sorted(entries)],
        }
        # Another program may hold the report open. The next write has all that this one had.
        unwritten.clear()
        try:
            atomic.write_bytes(out / REPORT, json.dumps(report, indent=1).encode())
        except HKTexError as error:
            unwritten.append(str(error))
        return report

    report = write_report()
    with common.progress_bar(arguments) as progress:
        if arguments.scheduler:
            finished = workers.on_cluster(work, arguments.scheduler, arguments.jobs)
        else:
            finished = workers.locally(work, arguments.jobs)
        for name, entry in finished:
            stamp = (
                {}
                if "error" in entry
                else {"stamp": _stamp([*entry["inputs"], str(outputs[name])], words)}
            )
            entries[name] = {
                "input": name,
                "status": "done" if stamp else "failed",
                **entry,
                **stamp,
            }
            report = write_report()
            progress(Progress(f"{len(entries)} of {len(outputs)}", len(entries) / len(outputs)))
    if unwritten:
        report["notes"] = [f"{unwritten[0]} The next run repeats the fits that it does not list."]
    lines = [f"{entry['input']}: {entry['error']}" for entry in report["files"] if "error" in entry]
    lines += [f"{name}: skipped, as it is up to date" for name in outputs if name not in work]
    lines += [f"{name}: skipped, as only Blender reads this format" for name in unsupported]
    lines.append(
        f"{report['done']} fitted, {report['skipped']} up to date, {report['failed']} failed. "
        f"See {out / REPORT}"
    )
    lines += [f"Note: {note}" for note in report.get("notes", ())]
    return Outcome(report, lines, failed=report["failed"] > 0)


def add_commands(commands: Any) -> None:
    parser = common.add_command(commands, "batch", batch)
    parser.add_argument("input", type=Path, metavar="DIR")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        help="the folder for the results and report.json",
    )
    parser.add_argument(
        "--jobs",
        type=common.positive(int),
        help="fits at a time (default: one for two cores, or one for each thread of a cluster)",
    )
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="a Dask scheduler whose workers see the same folders"
    )
    parser.add_argument(
        "--format",
        choices=("hktex", "glb"),
        default="hktex",
        help="glb converts each model, as `hktex convert` does",
    )
    common.add_fit_options(parser)
    common.add_convert_options(parser)
