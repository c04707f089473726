"""Running out of memory, as each library reports it."""

from collections.abc import Iterator
from contextlib import contextmanager

from hktex.errors import HKTexError


@contextmanager
def memory_errors() -> Iterator[None]:
    """Turn running out of memory, here or on the GPU, into an error that says what to do."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        video = not isinstance(error, MemoryError) and "DefaultCPUAllocator" not in str(error)
        advice = "Use the CPU device" if video else "Close other programs"
        raise HKTexError(
            f"Out of {'video ' if video else ''}memory. {advice}, or use fewer kernels or "
            "triangles."
        ) from error


def is_out_of_memory(error: BaseException) -> bool:
    text = str(error).lower()
    return isinstance(error, MemoryError) or any(
        sign in text for sign in ("out of memory", "can't allocate memory")
    )
