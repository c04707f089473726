import json
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

fuzz = pytest.importorskip("fuzz", reason="it needs POSIX limits", exc_type=ImportError)


@pytest.mark.parametrize("kind", fuzz.KINDS)
def test_a_damaged_file_is_read_or_refused_in_words(kind):
    rounds = "320" if kind == "rewriter" else "400"
    done = subprocess.run(
        [sys.executable, fuzz.__file__, kind, rounds, "0"], capture_output=True, text=True
    )
    *failures, counts = done.stdout.splitlines() or [""]
    assert (done.returncode, failures) == (0, []), done.stderr
    assert min(json.loads(counts).values()) > 20
