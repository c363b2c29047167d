"""What a column's name says about it."""

import re
import unicodedata
from collections.abc import Callable, Sequence

from todg_jax.files.decoding import visible

# The seconds in each unit, and its spellings.
_UNITS = {
    1e-9: "ns|nsecs?|nanos?|nanosec(ond)?s?",
    1e-6: "us|usecs?|micros?|microsec(ond)?s?",
    1e-3: "ms|msecs?|millis?|millisec(ond)?s?",
    1.0: "s|secs?|seconds?",
    60.0: "mins?|minutes?",
    3600.0: "h|hrs?|hours?",
    86400.0: "d|days?",
    604800.0: "weeks?",
}
_UNIT = "|".join(_UNITS.values())
_TIME = "t|ts|time|times|time ?stamps?|date|date ?time|epoch|unix|unix ?time|elapsed|clock"
# Words that may stand beside those of a time, as in 'seconds since start'.
_QUALIFIER = "in|of|since|from|start|relative|rel|utc|local|sim|simulation|sample|arrival|gps"
# Things that have a track, and other things that have a series.
_MOVER = "device|user|vehicle|veh|car|taxi|cab|bus|ue|node|person|agent|track|trip|trajectory"
_OWNER = "name|series|metric|host|instance|app|function|cell|site|server|machine|vm|link|sensor"


def where(test: Callable[[str], bool], names: Sequence[str]) -> list[int]:
    """Find the positions of the names that pass a test."""
    return [at for at, name in enumerate(names) if test(name)]


def words(name: str) -> str:
    """Give the words of a name in lower case: 'time ms' for 'timeMs' or 'Time [ms]'."""
    name = unicodedata.normalize("NFKC", visible(name)).replace("\u03bc", "u")
    # A capital starts a word, as in 'tMs' and 'timeMS'.
    name = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[a-z]{3})(?=[A-Z])", " ", name).casefold()
    # So does whatever follows a word for time, as in 'timems' and 'timeinms'.
    name = re.sub(r"(timestamp|time(?!stamp)|elapsed)(?!s\b)(in(?=[mnus]))?", r"\1 ", name)
    name = " ".join(re.findall(r"[^\W_]+", name))
    # But 'milliSeconds' is one word.
    return re.sub(r"(milli|micro|nano) (?=sec)", r"\1", name)


def unit_of(name: str) -> float | None:
    """Return the seconds in the unit of time that the name gives."""
    whole = words(name)
    # Of 'ms since start' and 'time of day', the unit is in the first part, if anywhere.
    first_part = re.split(r" (?:of|since|from|after) ", whole)[0].split()
    # Before the last word, a letter is no unit, and 'min' means the least.
    earlier = [word for word in first_part[:-1] if len(word) > 1 and word != "min"]
    candidates = first_part[-1:] + earlier
    if not re.search(r"\bof (the )?\w+$", whole):
        candidates = whole.split()[-1:] + candidates
    for word in candidates:
        for seconds, spellings in _UNITS.items():
            if re.fullmatch(spellings, word):
                return seconds
    return None


def hints_at_unit(name: str) -> bool:
    """Tell whether the name seems to give a unit, which may be one that `unit_of` does not know."""
    bracketed = re.search(r"[(\[](?!utc|gmt|unix|epoch|rel|local|[)\]])", name.casefold())
    other = re.search(rf"\b(months?|years?|ticks?|cycles?|m|\d+({_UNIT}))$", words(name))
    return bool(bracketed or other)


def names_time(name: str) -> bool:
    """Tell whether this is a clock's name, as 'Timestamp [ms]' and 'minute' are, not 'rtt_ms'."""
    text = words(name)
    all_known = re.fullmatch(rf"(({_TIME}|{_UNIT}|{_QUALIFIER})( |$))+", text)
    # 'start', 's' or 'min' alone could be anything.
    one_clear = re.search(rf"\b({_TIME}|sec\w*|minutes?|hours?|days?|m(illi)?s\w*)\b", text)
    return bool(all_known and one_clear)


def names_duration(name: str) -> bool:
    """Tell whether this is the name of how long a row lasts."""
    return bool(re.fullmatch(rf"duration( in)?( ({_UNIT}))?", words(name)))


def names_index(name: str) -> bool:
    """Tell whether this is a name for the numbers of rows. 'Unnamed: 0' is pandas' own."""
    counter = "index|idx|id|no|nr|(row|seq|sequence|sample|slot|step|frame)( (id|no|num|number))?"
    return name == "#" or bool(re.fullmatch(rf"{counter}|unnamed 0", words(name)))


def names_mover(name: str) -> bool:
    """Tell whether this is a name for the column that says whose position a row is."""
    return bool(re.fullmatch(rf"id|name|({_MOVER}) ?(id|name)?", words(name)))


def names_id(name: str) -> bool:
    """Tell whether this is a name for the column that says which series a row belongs to."""
    return bool(re.search(rf"\b(id|({_MOVER}|{_OWNER})(id)?)$", words(name)))
