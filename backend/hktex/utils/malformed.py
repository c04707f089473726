"""Say in words what is wrong with a file that a parser has tripped over."""

import json
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from hktex.errors import HKTexError


class Malformed(ValueError):
    """A file is malformed.

    The message is a clause for the user, such as "node 3 has two parents".
    """


# What reading a structure of the wrong shape raises.
PARSING_ERRORS = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    ArithmeticError,
    RecursionError,
    struct.error,
    zlib.error,
)


def clause(error: Exception) -> str:
    if isinstance(error, Malformed):
        return str(error)
    if isinstance(error, json.JSONDecodeError):
        return f"its JSON is broken at line {error.lineno}, column {error.colno}"
    if isinstance(error, KeyError) and isinstance(error.args[0], str):
        return f'the entry "{error.args[0][:60]}" is missing'
    if isinstance(error, LookupError):
        return "it refers to something that is not there"
    if isinstance(error, struct.error | zlib.error):
        return "its data is cut short or damaged"
    if isinstance(error, RecursionError):
        return "it is nested too deeply"
    return "a value has the wrong type or size"


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a bad file causes into an error that names it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except PARSING_ERRORS as error:
        raise HKTexError(
            f'"{path.name}" is not a valid {path.suffix[1:]} file: {clause(error)}.'
        ) from error
    except MemoryError as error:
        raise HKTexError(f'"{path.name}" needs more memory than there is.') from error
    except HKTexError as error:
        if path.name in str(error):
            raise
        raise HKTexError(f'"{path.name}": {error}') from error
