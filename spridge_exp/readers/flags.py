"""What quality flags are called, and which of their codes and words mean a bad value."""

import re

import numpy as np

from spridge_exp.readers.files import counted

# On the scales of Copernicus, OceanSITES and QARTOD: suspect, bad, nominal, filled in or missing.
USUAL_BAD = (3, 4, 6, 7, 8, 9)
_FLAG = (
    r"(q[ac]?|quality|qartod)?(flags?|q[cf]|quality|qartod)(agg|control|code|flag|level|primary)?|q"
)
_BAD = re.compile(
    "bad|fail|missing|questionable|suspect|doubtful|interpolated|nominal|invalid|erroneous|error"
    "|wrong|reject|poor|unusable|outlier|spike|out.?of.?(range|bounds)|not.?(good|valid|us(e|able))"
)
_GOOD = re.compile("good|pass|ok|valid|accept|unchecked|not.?(evaluated|checked)|no.?qc")
_CLEARED = re.compile(r"^(no|not|non)\W?(?!.?(good|valid|us))|pass")


def is_own_flag(name: str, variable: str) -> bool:
    """Whether `name` is that of a flag of this variable. Both are bare names."""
    own = re.escape(variable)
    return re.fullmatch(f"{own}({_FLAG})|({_FLAG}){own}", name) is not None


def is_row_flag(name: str) -> bool:
    """Whether a bare name is that of a flag of the whole row. A lone Q is a discharge."""
    return (
        name != "q" and re.fullmatch(f"(data|wave)?({_FLAG})|is(bad|good|valid)", name) is not None
    )


def means_bad(words: str) -> bool:
    return bool(_BAD.search(words.lower())) and not _CLEARED.search(words.lower())


def means_good(words: str) -> bool:
    return bool(_GOOD.search(words.lower())) and not means_bad(words)


def on_usual_scale(codes: np.ndarray, name: str) -> bool:
    """Whether a flag's codes are those where 1 is good and 4 is bad. Of 0 and 1, either may be."""
    found, counts = np.unique(codes[~np.isnan(codes)], return_counts=True)
    if not len(found) or not set(found) <= set(range(10)):
        return False
    mostly_good = found[counts.argmax()] in (1, 2) and 2 * counts.sum() > len(codes)
    telling = bool({3, 4, 9} & set(found))
    return sum([bool(mostly_good), telling, name.endswith(("qc", "qcagg"))]) >= 2


def note_dropped(values: np.ndarray, bad: np.ndarray, why: str, notes: list[str]) -> None:
    if count := int((bad & ~np.isnan(values)).sum()):
        notes.append(f"Dropped {counted(count, 'value')} {why}.")
