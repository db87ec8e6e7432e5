"""Run the command line as ``python -m pyomo_ginv``."""

import sys

from pyomo_ginv.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
