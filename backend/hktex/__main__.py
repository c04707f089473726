"""`python -m hktex`."""

import sys

from hktex.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
