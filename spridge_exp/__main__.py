"""python -m spridge_exp"""

import gc
import sys

from spridge_exp.cli import main

if __name__ == "__main__":
    # Searching the libraries' objects for garbage would add a second to importing and to exiting.
    gc.set_threshold(50_000)
    code = main(sys.argv[1:])
    gc.freeze()
    sys.exit(code)
