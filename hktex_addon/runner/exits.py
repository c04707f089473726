"""Why a child process ended without a word. Each half has this file; a test compares them."""

import signal
import sys

_WINDOWS_CRASHES = {
    0xC0000005: "an access violation",
    0xC000001D: "an illegal instruction",
    0xC00000FD: "a stack overflow",
    0xC0000135: "a missing DLL",
    0xC0000374: "a corrupted heap",
    0xC0000409: "an abort",
    0xE06D7363: "an uncaught C++ exception",
}
_WINDOWS_ERRORS = range(0xC0000000, 0xC0100000)  # the NTSTATUS values of errors
_WINDOWS_CONTROL_C = 0xC000013A
_WINDOWS_NO_MEMORY = 0xC0000017
_WINDOWS_ABORT = 3  # the C runtime's `abort`, where it does not fail fast
# A process that is interrupted or terminated, or that loses its reader, has not crashed.
_CRASH_SIGNALS = "SIGILL", "SIGTRAP", "SIGABRT", "SIGBUS", "SIGFPE", "SIGSEGV", "SIGSYS"
_KILL_SIGNAL = 9
_KILLED = "was killed, most often for lack of memory. Close other programs or use fewer kernels"
_CRASHED = "crashed in native code, with {}. Repair its installation, and try again"


def _cause_by_status(code: int) -> str | None:
    status = code & 0xFFFFFFFF
    if status == _WINDOWS_NO_MEMORY:
        return _KILLED
    if status in _WINDOWS_CRASHES:
        return _CRASHED.format(_WINDOWS_CRASHES[status])
    if status in _WINDOWS_ERRORS and status != _WINDOWS_CONTROL_C:
        return _CRASHED.format(f"status 0x{status:X}")
    return None


def _cause_by_signal(code: int) -> str | None:
    # A wrapper script passes a signal on as 128 and its number.
    number = -code if code < 0 else code - 128
    if number == _KILL_SIGNAL:
        return _KILLED
    names = (name for name in _CRASH_SIGNALS if getattr(signal, name, None) == number)
    return next((_CRASHED.format(name) for name in names), None)


def crash_cause(code: int, system: str = sys.platform) -> str | None:
    """Return a clause about the process, if its exit code is that of a kill or a crash."""
    if system != "win32":
        # A Dask worker may report from Windows.
        return _cause_by_signal(code) or _cause_by_status(code)
    return _CRASHED.format("an abort") if code == _WINDOWS_ABORT else _cause_by_status(code)
