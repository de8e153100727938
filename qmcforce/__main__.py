"""`python -m qmcforce` is the `qmcforce` command."""

import sys

from qmcforce.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
