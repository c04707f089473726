"""Text files and the paths in them, as exporters and editors on any system write them."""

import codecs
import os
import unicodedata
from pathlib import Path, PurePosixPath

from hktex.errors import HKTexError
from hktex.utils import atomic

# Tried in turn on a file name that is not UTF-8. Only a name that matches a file is accepted.
CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp932",
    "gbk",
    "big5",
    "cp949",
    "cp1253",
    "cp1254",
    "mac_roman",
    "cp850",
)
MAX_DEPTH = 64
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_text(data: bytes) -> str:
    """Decode by the byte-order mark, else as UTF-8; other bytes survive as surrogates."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2] and data[:2] != b"\0\0":
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, "replace") if encoding else data.decode("utf-8", "surrogateescape")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def read_text(path: Path) -> str:
    return decode_text(atomic.read_bytes(path))


def readings(name: str) -> list[str]:
    """Return what a name may say: itself if it is UTF-8, and else its meaning in each code page."""
    raw = name.encode("utf-8", "surrogateescape")
    if raw.decode("utf-8", "replace") == name:
        return [name]
    decoded = (raw.decode(page, "replace") for page in CODE_PAGES)
    return [*dict.fromkeys(text for text in decoded if "\ufffd" not in text), name]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _descend(folder: Path, parts: tuple[str, ...]) -> Path | None:
    for part in parts:
        try:
            if not (folder / part).exists():
                matches = [
                    entry.name for entry in folder.iterdir() if _folded(entry.name) == _folded(part)
                ]
                if len(matches) > 1:
                    raise HKTexError(
                        f'"{part}" could be any of {sorted(matches)} in "{folder}". Rename one.'
                    )
                part = matches[0]
        except (OSError, IndexError, ValueError):
            return None
        folder = folder / part
    return folder if os.path.isfile(folder) else None  # noqa: PTH113 (it takes any name)


def locate_file(folder: Path, name: str) -> Path | None:
    """Find a file that another one names, whatever its slashes, letter case or code page.

    A path from the author's own computer is matched by its last parts.
    """
    for reading in readings(name.strip().strip('"')):
        parts = PurePosixPath(reading.replace("\\", "/")).parts
        for start in range(max(len(parts) - MAX_DEPTH, 0), len(parts)):
            # A network path is never opened: merely looking at one can send credentials.
            if parts[start] != "//" and (found := _descend(folder, parts[start:])):
                return found
    return None


def find_file(owner: Path, name: str, kind: str) -> Path:
    """Find a file beside the file `owner` as `locate_file` does, but raise if it is missing."""
    found = locate_file(owner.parent, name)
    if found is None:
        raise HKTexError(
            f'"{owner.name}": the {kind} "{readings(name)[0]}" is missing. '
            f'Put it in "{owner.parent}", or correct the path.'
        )
    return found
