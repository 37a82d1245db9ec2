"""`python -m nmftorch` is the `nmftorch` command."""

import sys

from nmftorch.cli import main

if __name__ == "__main__":
    sys.exit(main())
