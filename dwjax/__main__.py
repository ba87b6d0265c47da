"""`python -m dwjax`."""

import sys

from dwjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
