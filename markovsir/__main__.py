"""`python -m markovsir` is the `markovsir` command."""

import sys

from markovsir.cli import main

if __name__ == "__main__":
    sys.exit(main())
