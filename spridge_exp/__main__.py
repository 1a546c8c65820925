"""This module runs the command line, as `python -m spridge_exp`."""

import sys

from spridge_exp.cli import main

if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
