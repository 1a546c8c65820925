# SHIM
from spridge_exp.readers.time.calendars import DAY  # noqa
from spridge_exp.readers.time.calendars import REAL  # noqa
from spridge_exp.readers.time.calendars import Timing  # noqa
from spridge_exp.readers.time.calendars import count_seconds  # noqa
from spridge_exp.readers.time.calendars import month_starts  # noqa
from spridge_exp.readers.time.calendars import months_of  # noqa
from spridge_exp.readers.time.calendars import to_index  # noqa
from spridge_exp.readers.time.calendars import translate  # noqa
