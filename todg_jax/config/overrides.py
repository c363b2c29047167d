"""From one `KEY=VALUE` in Hydra's syntax to a key and a plain value."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from hydra.core.override_parser import types
from hydra.core.override_parser.overrides_parser import OverridesParser, create_functions
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from todg_jax.specs.bounds import require_shallow
from todg_jax.specs.keys import YAML_SUFFIXES, map_values, yaml_files

MOST_POINTS = 1_000_000
_FOLDERS = ("out", "sweep")
_NO_SLURM = re.compile(r"Could not find 'hydra/launcher/submitit_(slurm|local)'")
"""Hydra says this if the plug-in with those two launchers is not installed."""


class Choices(list):
    """Values that are swept, as opposed to one value that is a list."""


class Globbed(Choices):
    """The names that a `glob` has found."""


@contextlib.contextmanager
def short_errors(what: str) -> Iterator[None]:
    """Turn Hydra's and OmegaConf's errors into one line about `what`."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        # Some of Hydra's errors have no text of their own, and only wrap their cause.
        lines = str(error).strip() or str(error.__cause__)
        message = f"{what}: {lines.splitlines()[0]:.300}"
        if _NO_SLURM.search(message):
            message += "; that launcher needs an extra, so run pip install '.[slurm]'"
        raise ValueError(message) from None
    except RecursionError:
        raise ValueError(f"{what:.60} is nested too deeply, or contains itself") from None


def require_readable(text: str) -> None:
    """Refuse an override with so many levels that Hydra's parser would be slow or fail."""
    key = text.partition("=")[0]
    # Each opening bracket goes a level down, and each closing one a level up.
    steps = ((letter in "([{") - (letter in ")]}") for letter in text)
    require_shallow(key, key.count(".") + max(itertools.accumulate(steps, initial=0)))


def _range(start: float, stop: float | None = None, step: float = 1) -> types.ChoiceSweep:
    """Return the values of `range(...)`, counted in decimals.

    Hydra's own range adds binary fractions, so it can include its stop, and `sort` shifts it.
    """
    if stop is None:
        return _range(0, start, step)
    given = (start, stop, step)
    if not (step and all(map(math.isfinite, given))):
        raise ValueError("a range needs finite ends and a step other than 0")
    first, last, stride = (Decimal(str(number)) for number in given)
    count = math.ceil((last - first) / stride)
    if count > MOST_POINTS:
        raise ValueError(f"over {MOST_POINTS:,} values, the limit of a sweep's points")
    kind = int if all(isinstance(number, int) for number in given) else float
    return types.ChoiceSweep(list=[kind(first + i * stride) for i in range(count)])


def parse(text: str, places: Sequence[Path]) -> tuple[str, Any]:
    """Return the key and the value of an override. A `glob` chooses among files in `places`."""
    key, equals, raw = text.partition("=")
    if key.startswith("~"):
        raise ValueError(f"{text}: a key cannot be deleted with ~; write {key[1:]}=null")
    if not equals:
        raise ValueError(f"cannot read {text!r}; write KEY=VALUE, and see --help for the keys")
    if "@" in key:
        raise ValueError(f"{text}: a group cannot be moved to another package with @")
    key = key.lstrip("+")
    # A path is taken as it stands, since Hydra's grammar refuses many letters of file names.
    is_path = key in _FOLDERS or (raw.lower().endswith(YAML_SUFFIXES) and "," not in raw)
    if is_path and raw[:1] not in "'\"" and raw != "null":
        return key, raw
    functions = create_functions()
    functions.functions["range"] = _range
    with short_errors(f"cannot read {text!r}"):
        override = OverridesParser(functions).parse_override(text)
    value = override.value()
    if not override.is_sweep_override():
        return key, value
    if isinstance(value, types.Glob):
        names = value.filter(sorted(yaml_files(key, places)))
        if not names:
            raise ValueError(f"{text} matches no name; glob chooses among scenarios and policies")
        return key, Globbed(names)
    if override.is_interval_sweep():
        raise ValueError(f"{text}: an interval has no list of values; use range(start,stop,step)")
    # Inside a sweep, Hydra leaves quoted text wrapped in an object.
    choices = Choices(override.sweep_iterator())
    return key, map_values(lambda quoted: quoted.text, choices, types.QuotedString)


def written(value: object) -> str:
    """Write a value of a YAML file in the syntax of the command line."""
    if value is None:
        return "null"
    if isinstance(value, list):
        return f"[{','.join(map(written, value))}]"
    if isinstance(value, str):
        return types.QuotedString(value, types.Quote.single).with_quotes()
    return str(value)
