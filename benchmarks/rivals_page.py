"""Lay out the tables of docs/image-codecs.md from the rows that rivals.py has measured."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np
import suite

from hktex.utils.colour import PERFECT_PSNR

ROWS = suite.ROOT / "benchmarks" / "results" / "rivals.csv"
PAGE = suite.ROOT / "docs" / "image-codecs.md"
FIRST_HEADING = "## Our lead over AVIF"
CODECS = "AVIF", "WebP", "JPEG XL", "KTX2"


class Key(NamedTuple):
    model: str
    fitted: str  # "colour" or "whole"
    kilobytes: int
    method: str  # "Kernels", or a codec
    uvs: str  # "free" or "charged"


class Figures(NamedTuple):
    surface: float
    lit: float
    flip: float


# None is a forfeit: nothing fits in that size.
Results = dict[Key, Figures | None]


def read_rows(path: Path = ROWS) -> Results:
    if not path.exists():
        return {}
    results = {}
    with path.open(newline="") as file:
        for model, fitted, kilobytes, method, uvs, *figures in list(csv.reader(file))[1:]:
            key = Key(model, fitted, int(kilobytes), method, uvs)
            results[key] = Figures(*map(float, figures)) if figures[0] else None
    return results


def write_rows(results: Results, path: Path = ROWS) -> None:
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*Key._fields, *Figures._fields])
        for key, figures in results.items():
            cells = "{:.1f} {:.1f} {:.3f}".format(*figures).split() if figures else [""] * 3
            writer.writerow([*key, *cells])


def _table(heading: list[str], rows: list[list[str]]) -> str:
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def _lead_table(results: Results, uvs: str) -> str:
    leads: dict[tuple[str, int], list[np.ndarray]] = {}
    for key, theirs in results.items():
        ours = results.get(key._replace(method="Kernels", uvs="free"))
        if (
            (key.method, key.uvs) == ("AVIF", uvs)
            and key.model in suite.PBR_SET
            and ours
            and theirs
        ):
            leads.setdefault((key.fitted, key.kilobytes), []).append(np.subtract(ours, theirs))
    rows = []
    for (fitted, kilobytes), found in sorted(leads.items()):
        surface, lit, _ = np.mean(found, 0)
        wins = sum(lead[0] > 0 for lead in found)
        cells = f"{kilobytes:,}", f"{surface:+.1f}", f"{lit:+.1f}", f"{wins} of {len(found)}"
        rows.append([fitted, *cells])
    return _table(["Fitted", "KB", "Surface, dB", "Lit, dB", "Surface wins"], rows)


def _cell(results: Results, key: Key, figure: str) -> str:
    if key not in results:
        return ""
    if results[key] is None:
        return "-"
    value = getattr(results[key], figure)
    return "lossless" if value >= PERFECT_PSNR else f"{value:.1f}"


def _model_table(results: Results, fitted: str) -> str:
    rows = []
    for key in results:
        if (key.fitted, key.method) != (fitted, "Kernels"):
            continue
        keys = [key, *(key._replace(method=codec) for codec in CODECS)]
        cells = [_cell(results, one, "surface") for one in keys]
        ours, *theirs = (results.get(one) for one in keys)
        if ours and any(other and other.surface > ours.surface for other in theirs):
            cells[0] = f"**{cells[0]}**"
        cells += [_cell(results, one, "lit") for one in keys[:2]]
        rows.append([key.model, f"{key.kilobytes:,}", *cells])
    return _table(["Model", "KB", "Kernels", *CODECS, "Kernels, lit", "AVIF, lit"], rows)


def tables(results: Results) -> str:
    """Return the page from its first table's heading on."""
    blocks = [
        FIRST_HEADING,
        "These are means over the PBR set. With the UVs free:",
        _lead_table(results, "free"),
        "With the UVs charged, and without the models whose UVs alone pass the size:",
        _lead_table(results, "charged"),
        "## Colour alone",
        "PSNR in dB, with the UVs free. Bold marks a loss, and an empty cell was not run.",
        _model_table(results, "colour"),
        "## Whole materials",
        _model_table(results, "whole"),
    ]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    introduction = PAGE.read_text("utf-8").partition(FIRST_HEADING)[0]
    PAGE.write_text(introduction + tables(read_rows()), "utf-8")
