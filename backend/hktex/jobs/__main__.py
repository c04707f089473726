"""`python -m hktex.jobs FOLDER PARENT_PID`: run one job, with JSON lines on standard output."""

import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Unpack

from hktex.errors import HKTexError
from hktex.jobs.lifetime import end_with_parent, sweep_abandoned
from hktex.progress import Reporter
from hktex.utils.process import tune_process
from hktex.utils.protocol import (
    ProgressLine,
)
from hktex.utils.supervision import supervised


def _say(**line: Unpack[ProgressLine]) -> None:
    print(json.dumps(line), flush=True)


def main() -> int:
    tune_process()
    folder = Path(sys.argv[1])
    end_with_parent(int(sys.argv[2]), folder)
    sweep_abandoned(folder.parent)
    _say(stage="Starting", fraction=0)
    if (code := supervised(folder)) is not None:
        return code

    from hktex.jobs.folder import Job
    from hktex.jobs.kinds import KINDS
    from hktex.utils.memory import memory_errors

    try:
        with memory_errors():
            job = Job(folder)
            report = Reporter(lambda progress: _say(**asdict(progress)))
            job.write_result(*KINDS[job.request["kind"]](job, report))
    except HKTexError as error:
        _say(error=str(error))
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
