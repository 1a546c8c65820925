"""python -m spridge_exp"""

import gc
import sys
from contextlib import nullcontext

from spridge_exp.cli import main, may_need_workers
from spridge_exp.experiment import nursery

if __name__ == "__main__":
    has_workers = may_need_workers(sys.argv[1:])  # which then hold the large arrays
    # Searching the libraries' objects for garbage would add a second to importing and to exiting.
    gc.set_threshold(1_000_000 if has_workers else 50_000)
    sys.setswitchinterval(0.001)  # the threads that launch jobs wait on the one that imports
    with nursery.opened() if has_workers else nullcontext():
        code = main(sys.argv[1:])
    gc.freeze()
    sys.exit(code)
