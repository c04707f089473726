"""Read files with clear errors, and write them completely or not at all."""

import errno
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from hktex.errors import HKTexError

REPLACE_PAUSES = 0.05, 0.15, 0.5
_reads: ContextVar[list[Path]] = ContextVar("reads")


def _temporary_beside(path: Path) -> Path:
    return path.with_name(f".hktex-{secrets.token_hex(6)}.tmp")


def _replace(temporary: Path, path: Path) -> None:
    """Put a file in another's place, with a few tries.

    Windows refuses while another program has either file open, as a virus scanner does.
    """
    for seconds in REPLACE_PAUSES:
        with suppress(PermissionError):
            temporary.replace(path)
            return
        time.sleep(seconds)
    try:
        temporary.replace(path)
    except PermissionError as error:
        raise HKTexError(f'Cannot replace "{path}". Close any program that has it open.') from error


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a temporary file that takes the place of `path` once the block has ended well."""
    temporary = _temporary_beside(path)
    try:
        with temporary.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        _replace(temporary, path)
    except OSError as error:
        raise HKTexError(f'Cannot write "{path}": {error.strerror or error}.') from error
    finally:
        if temporary.exists():
            temporary.unlink()


def write_bytes(path: Path, data: bytes) -> None:
    with replacing(path) as stream:
        stream.write(data)


@contextmanager
def recording_reads() -> Iterator[list[Path]]:
    """Yield a list that collects every file read in the block."""
    paths: list[Path] = []
    token = _reads.set(paths)
    try:
        yield paths
    finally:
        _reads.reset(token)
        # A block around this one has read them too.
        _reads.get([]).extend(paths)


def read_bytes(path: Path) -> bytes:
    _reads.get([]).append(path)
    try:
        # A device or a pipe may never end.
        if path.exists() and not path.is_file() and not path.is_dir():
            raise HKTexError(f'Cannot read "{path}": it is not a regular file.')
        return path.read_bytes()
    except OSError as error:
        raise HKTexError(f'Cannot read "{path}": {error.strerror or error}.') from error


def check_writable(path: Path) -> None:
    """Fail before a long job, not after it."""
    if path.is_dir():
        raise HKTexError(f'"{path}" is a folder. Give the name of a file.')
    if not path.parent.is_dir():
        raise HKTexError(f'Cannot write "{path}": the folder "{path.parent}" does not exist.')
    # On Windows, `os.access` is true of every folder.
    try:
        (temporary := _temporary_beside(path)).touch(exist_ok=False)
        temporary.unlink()
    except OSError as error:
        cause = (
            "the folder is read-only"
            if error.errno in (errno.EACCES, errno.EROFS)
            else error.strerror
        )
        raise HKTexError(f'Cannot write "{path}": {cause}.') from error
