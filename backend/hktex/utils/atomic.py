"""Read files with clear errors, and write them completely or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from hktex.errors import HKTexError

_reads: ContextVar[list[Path]] = ContextVar("reads")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a temporary file that takes the place of `path` once the block has ended well."""
    temporary = path.with_name(f".hktex-{secrets.token_hex(6)}.tmp")
    try:
        with temporary.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(path)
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
    if not os.access(path.parent, os.W_OK):
        raise HKTexError(f'Cannot write "{path}": the folder is read-only.')
