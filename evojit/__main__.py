"""`python -m evojit` is the `evojit` command."""

import sys

from evojit.experiments.cli import main

if __name__ == "__main__":
    sys.exit(main())
