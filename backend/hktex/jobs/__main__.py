"""`python -m hktex.jobs FOLDER PARENT_PID`: run one job, with JSON lines on standard output."""

import json
import sys
from dataclasses import asdict
from pathlib import Path

from hktex.errors import HKTexError
from hktex.jobs.lifetime import end_with_parent, sweep_abandoned
from hktex.process import tune_process
from hktex.progress import Reporter


def _say(**line: object) -> None:
    print(json.dumps(line), flush=True)


def main() -> int:
    tune_process()
    folder = Path(sys.argv[1])
    end_with_parent(int(sys.argv[2]), folder)
    sweep_abandoned(folder.parent)
    _say(stage="Starting", fraction=0)

    from hktex.fitting.devices import memory_errors
    from hktex.formats.job import Job
    from hktex.jobs.kinds import KINDS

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
