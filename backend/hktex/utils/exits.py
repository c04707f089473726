"""Why a child process ended without a word. Each half has this file; a test compares them."""

import signal

_WINDOWS_CRASHES = {
    0xC0000005: "an access violation",
    0xC000001D: "an illegal instruction",
    0xC00000FD: "a stack overflow",
    0xC0000135: "a missing DLL",
    0xC0000409: "an abort",
}
_KILLED = 9


def crash_cause(code: int) -> str | None:
    """Return a clause about the process, if its exit code is that of a kill or a crash."""
    # A wrapper script passes a signal on as 128 and its number.
    number = -code if -64 < code < 0 else code - 128 if 128 < code < 192 else 0
    if number == _KILLED:
        return (
            "was killed, most often for lack of memory. Close other programs or use fewer kernels"
        )
    name = signal.Signals(number).name if number in set(signal.Signals) else None
    name = name or _WINDOWS_CRASHES.get(code & 0xFFFFFFFF)
    return name and f"crashed in native code, with {name}. Repair its installation, and try again"
