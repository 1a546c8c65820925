"""A prior that goes wrong on request, installed by the dist-info folder beside this file."""

import os
import signal
import time
from pathlib import Path

from scipy import sparse

from spridge_exp import Prior

TRIPPED = []  # in this process, since a job that is launched again must trip again


class Faulty(Prior):
    """The diagonal prior, once the file `mended` is in the working folder."""

    options = {"fault": "none"}  # noqa: RUF012

    def precision(self, sites):
        fault = "none" if Path("mended").exists() else self.fault
        if fault == "raise":
            raise RuntimeError("a <b>planned</b> fault")
        if fault == "once" and not TRIPPED:
            TRIPPED.append(True)
            raise RuntimeError("a passing fault")
        if fault == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        if fault == "slow" and not Path(f"process_{os.getpid()}").exists():
            Path(f"process_{os.getpid()}").touch()
            time.sleep(1)
        if fault == "hang":
            Path("hanging").touch()
            time.sleep(120)
        return sparse.eye_array(len(sites))
