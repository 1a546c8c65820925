"""A quantity says what the values of a target are. Each part of a sea state has a row here.

A row holds what producers call the quantity, and how they measure it. Names are patterns for the
bare names of columns and variables, and for CF's standard names. The best come first.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from spridge_exp.readers.text import METRES, bare_name
from spridge_exp.support.types import Names, Values
from spridge_exp.support.words import with_units

MEAN, MAXIMUM, INSTANT = "mean", "maximum", "point"  # the methods of CF's cell_methods
FREQUENCY = re.compile(r"f(p|m|02|0m1)|.*frequency")  # these hold one over a period
_UNIT_IN_NAME = "(s|secs?|seconds|deg|degrees|rad)?"
_DIRECTION_WORD = re.compile(
    r"(w|wind|wave|swell|cur|current|mean|peak)?(dir|direction|direccion)|mwd|bearing|azimuth"
)
_NO_DIRECTION_WORD = re.compile(r"spr|spread\w*|width|std|sd|dev\w*|err\w*|sine?|cos|cosine|change")


@dataclass(frozen=True)
class Quantity:
    """The quantity of a target is a part of a sea state, another direction, or any number.

    Attributes
    ----------
    key
        Its word in `data.quantities`, and in a model's file.
    noun, title
        Its names in messages, and in figures.
    factors
        What turns each unit that a file may have into `units`.
    limits
        No sea has values beyond these.
    is_assumed
        Whether a reader may find that the series is another quantity, by its name or its unit.
    method, period
        What a value stands for once it is paired with a time, such as "mean" and "daily".
    """

    key: str = ""
    noun: str = "value"
    title: str = ""
    units: str = ""
    standard_name: str = ""
    names: Names = ()
    factors: Mapping[str, float] = field(default_factory=dict, compare=False)
    limits: tuple[float, float] = (0, 360)
    is_direction: bool = False
    is_assumed: bool = False
    method: str = ""
    period: str = ""

    @property
    def is_sea_state(self) -> bool:
        return self.key in SEA_STATE

    @property
    def statistic(self) -> str:
        """Return words such as "daily mean" for what a value stands for, if that is known."""
        if self.method == INSTANT:
            return "instantaneous value"
        return self.period and f"{self.period} {self.method or 'value'}"

    def described(self, name: str) -> str:
        """Return words such as "Mean wave period (s), daily mean". `name` is the target's own."""
        return with_units(self.title or name, self.units, self.statistic)

    def labels_among(self, labels: Iterable[str]) -> list[str]:
        """Return the labels that name this quantity, with the best first."""
        bare = {label: bare_name(re.sub(r"\(.*\)(?=.)", "", label)) for label in labels}
        unit = "" if self.key == HEIGHT.key else _UNIT_IN_NAME  # `bare_name` knows those of length
        patterns = [re.compile(f"({name}){unit}") for name in self.names]
        return [label for each in patterns for label in bare if each.fullmatch(bare[label])]

    def to_data(self) -> Values:
        """Return what a model's file holds of the quantity."""
        return {"key": self.key, "units": self.units, "method": self.method, "period": self.period}

    @staticmethod
    def from_data(stored: Values) -> "Quantity":
        known = SEA_STATE | {NUMBER.key: NUMBER, ANGLE.key: ANGLE}
        return replace(known[stored["key"]], **stored)


_SECONDS = dict.fromkeys(["", "-", "s", "sec", "secs", "second", "seconds", "sg", "seg"], 1.0)

HEIGHT = Quantity(
    "height",
    "wave height",
    "Significant wave height",
    "m",
    "sea_surface_wave_significant_height",
    names=(
        "v?hm[0o]",  # Spectral estimates, as wave models give, come before zero-crossing ones.
        "hs|swh|wvht|hsig|hsign|sigwaveheight|wavehs|htsgw(sfc|surface)?|vcar|vghs",
        "(seasurface)?(wave)?significant(wave)?height(ofcombinedwindwavesandswell(surface)?)?",
        "vavh|h13d?|alturasignif(icante|icativa)?(deloleaje|deola)?",
        "waveheight|height|hauteur(significative)?",
    ),
    factors=METRES,
    limits=(0, 30),  # The highest significant height ever measured is about 20 m.
)
PERIOD = Quantity(
    "period",
    "mean period",
    "Mean wave period",
    "s",
    "sea_surface_wave_mean_period",
    names=(
        "mwp|(mean|average)(wave)?period|(seasurface)?wavemeanperiod|periodomedio|periodemoyenne",
        "apd|v?tm02|t02|mp2|v?tza?|wavet[az]|.*zero(up)?crossing(wave)?period",
        "v?tm(0?1|10)?|t01|mp1|te|t0m1|tavgd|energyperiod|seasurfacewavemeanperiodfrom.*",
        "(wave)?period|f02|f0m1|fm",
    ),
    factors=_SECONDS,
    limits=(0.1, 40),
)
PEAK_PERIOD = Quantity(
    "peak_period",
    "peak period",
    "Peak wave period",
    "s",
    "sea_surface_wave_period_at_variance_spectral_density_maximum",
    names=(
        "pp1d|vtpk|dpd|wavetp|perpw(sfc|surface)?|(wave)?(peak|dominant)(wave)?period",
        "tp|tpeak|periodo(de)?pico|periode(de)?pic",
        "seasurfacewaveperiodatvariancespectraldensitymaximum",
        "fp|peakfrequency",
    ),
    factors=_SECONDS,
    limits=(0.1, 40),
)
DIRECTION = Quantity(
    "direction",
    "wave direction",
    "Wave direction",
    "degree",
    "sea_surface_wave_from_direction",
    names=(
        "mwd|vmdr|thetam|dirm|mdir|direccionmedia(de(proc|procedencia))?(deloleaje)?",
        "(seasurface)?(mean)?wave(mean)?(from|to)?dir(ection)?(from|to)?|meandir(ection)?",
        "dir|direction(from|to)?",
        # The direction at the spectral peak serves where there is no mean direction.
        "vped|thetap|dirp|dp|wavedp|th1p|dirpw(sfc|surface)?|(wave)?peak(wave)?dir(ection)?",
        "seasurfacewave(mean)?(from|to)directionatvariancespectraldensitymaximum",
    ),
    is_direction=True,
)
SEA_STATE = {each.key: each for each in (HEIGHT, PERIOD, PEAK_PERIOD, DIRECTION)}

NUMBER = Quantity()
ANGLE = Quantity("angle", "direction", units="degree", is_direction=True)
# The first is a wave height unless it is another part of a sea state, and the second a number
# unless it is a direction.
ANY_WAVES, ANY_TARGET = replace(HEIGHT, is_assumed=True), replace(NUMBER, is_assumed=True)


def names_a_direction(name: str) -> bool:
    """Return whether a name has a word for a direction, and none for its spread or its sine."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    if any(map(_NO_DIRECTION_WORD.fullmatch, words)):
        return False
    return any(map(_DIRECTION_WORD.fullmatch, words)) or bool(DIRECTION.labels_among([name]))


def quantity_named(name: str) -> Quantity | None:
    """Return the part of a sea state that a name stands for, if it is known."""
    for quantity in SEA_STATE.values():
        if quantity.labels_among([name]):
            return quantity
    if "period" in name.lower():
        return PEAK_PERIOD if "peak" in name.lower() else PERIOD
    return DIRECTION if names_a_direction(name) else None
