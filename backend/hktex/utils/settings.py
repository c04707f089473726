"""Declare a setting on the part that uses it, and check a value given for one."""

import math
from dataclasses import Field, field
from typing import Any, TypeVar

from hktex.errors import HKTexError

Value = TypeVar("Value")


def setting(default: Value, meaning: str, *choices: str, share: bool = False) -> Value:
    """A dataclass field. A `share` is from 0 to under 1."""
    return field(default=default, metadata={"meaning": meaning, "choices": choices, "share": share})


def checked(declared: Field[Any], value: Any) -> Any:
    default, choices = declared.default, declared.metadata["choices"]
    is_number = isinstance(value, int | float)
    if isinstance(default, bool):
        valid, wanted = isinstance(value, bool), "true or false"
    elif choices:
        valid, wanted = value in choices, "one of " + ", ".join(choices)
    elif isinstance(default, int):
        valid, wanted = hasattr(value, "__index__") and value >= 1, "a whole number from 1 up"
    elif declared.metadata["share"]:
        valid, wanted = is_number and 0 < value + 1e-9 < 1, "from 0 to under 1"
    else:
        valid, wanted = is_number and 0 <= value < math.inf, "a number from 0 up"
    if not valid:
        raise HKTexError(f"The setting {declared.name} must be {wanted}, not {value!r}.")
    kind: Any = type(default)
    return kind(value)
