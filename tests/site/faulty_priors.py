"""A prior that goes wrong on request, installed by the dist-info folder beside this file."""

import os
import signal
import time
from pathlib import Path

from scipy import sparse

from spridge_exp import Prior


class Faulty(Prior):
    """The diagonal prior, once the file `mended` is in the working folder."""

    options = {"fault": "none"}  # noqa: RUF012

    def precision(self, sites):
        fault = "none" if Path("mended").exists() else self.fault
        if fault == "raise":
            raise RuntimeError("a <b>planned</b> fault")
        if fault == "once" and not Path("tripped").exists():
            Path("tripped").touch()
            raise RuntimeError("a passing fault")
        if fault == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        if fault == "hang":
            Path("hanging").touch()
            time.sleep(120)
        return sparse.eye_array(len(sites))
