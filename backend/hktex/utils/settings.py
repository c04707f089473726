"""Declare a setting on the part that uses it, and check a value given for one."""

import math
from dataclasses import Field, field
from typing import Any, TypeVar

from hktex.errors import HKTexError

Value = TypeVar("Value")


def setting(default: Value, meaning: str, *choices: str, share: bool = False) -> Value:
    """Return a dataclass field. A `share` is from 0 to under 1."""
    return field(default=default, metadata={"meaning": meaning, "choices": choices, "share": share})


def checked(declared: Field[Any], value: Any) -> Any:
    default = declared.default
    choices = declared.metadata["choices"]
    is_number = isinstance(value, int | float)
    if isinstance(default, bool):
        valid = isinstance(value, bool)
        wanted = "true or false"
    elif choices:
        valid = value in choices
        wanted = "one of " + ", ".join(choices)
    elif isinstance(default, int):
        valid = hasattr(value, "__index__") and value >= 1
        wanted = "a whole number from 1 up"
    elif declared.metadata["share"]:
        valid = is_number and 0 < value + 1e-9 < 1
        wanted = "from 0 to under 1"
    else:
        valid = is_number and 0 <= value < math.inf
        wanted = "a number from 0 up"
    if not valid:
        raise HKTexError(f"The setting {declared.name} must be {wanted}, not {value!r}.")
    kind: Any = type(default)
    return kind(value)
