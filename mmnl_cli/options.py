"""Records of options, which check their own values.

An option is declared twice: as a flag in `commands/`, and as the field of the same name in a subclass of
`Options`. The field's annotation says what it may be. A `Literal` lists its choices, and the functions in an
`Annotated` check or convert its value. A subclass's `__post_init__` refuses options that conflict.
"""

import math
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import timedelta
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeVar, get_args, get_origin

from mmnl_cli.errors import UsageError

Part = TypeVar("Part", bound="Options")

_SECONDS_IN = {
    **dict.fromkeys(["ms", "millisecond", "milliseconds"], 0.001),
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1),
    **dict.fromkeys(["m", "min", "mins", "minute", "minutes"], 60),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600),
    **dict.fromkeys(["d", "day", "days"], 86_400),
    **dict.fromkeys(["w", "week", "weeks"], 604_800),
    **dict.fromkeys(["y", "year", "years"], 365.25 * 86_400),
}
_TERM = r"(\d+(?:\.\d+)?)\s*([a-z]+)\s*"  # such as 30m, of which 1h30m has two

Converter = Callable[[Any], Any]
"""Returns the value to keep. For one that will not do, it raises ValueError with what the value must be."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """The base of all records of options. None is never converted or refused.

    An error names the field as a flag. If that is spelled otherwise, the field's metadata give it as `flag`.
    """

    def __post_init__(self) -> None:
        for field in fields(self):
            value = _in_python_types(getattr(self, field.name))
            if value is None:
                continue
            try:
                for convert in _converters(field.type):
                    value = convert(value)
            except ValueError as requirement:
                flag = field.metadata.get("flag", f"--{field.name.replace('_', '-')}")
                shown = f"{value:g}" if isinstance(value, float) else repr(value)
                raise UsageError(f"{flag} is {shown}, and must be {requirement}.") from None
            object.__setattr__(self, field.name, value)

    def part(self, record: type[Part]) -> Part:
        """Return a record of that class, with these values for the fields that both have."""
        own = {field.name for field in fields(self)}
        shared = [field.name for field in fields(record) if field.init and field.name in own]
        return record(**{name: getattr(self, name) for name in shared})


def between(least: float, most: float = math.inf) -> Converter:
    """Allow the finite numbers from `least` to `most`, inclusive."""

    def check(value: float) -> float:
        if not math.isfinite(value):
            raise ValueError("a finite number")
        if not least <= value <= most:
            raise ValueError(f"at least {least:,}" if most == math.inf else f"from {least:,} to {most:,}")
        return value

    return check


def as_names(values: Any) -> tuple[str, ...]:
    """Make a tuple of text. One string is one name, and not a sequence of letters."""
    return (values,) if isinstance(values, str) else tuple(map(str, values))


def as_pairs(given: Any) -> list[tuple[str, str]]:
    """Make a list of (name, value). In a mapping, a name may have a list of values."""
    if not isinstance(given, Mapping):
        return [(str(name), str(value)) for name, value in given]
    return [
        (str(name), value)
        for name, values in given.items()
        for value in as_names(values if isinstance(values, Sequence) else [values])
    ]


class Duration(NamedTuple):
    """A length of time that the user gave."""

    length: float
    in_seconds: bool  # or else in whatever the time column counts

    @classmethod
    def parse(cls, value: str | float | timedelta) -> Self:
        """Read the likes of 30m, 1h30m, never or a plain number. Anything else has a length of NaN."""
        if isinstance(value, timedelta):
            return cls(value.total_seconds(), in_seconds=True)
        text = str(value).strip().lower()
        if re.fullmatch(f"(?:{_TERM})+", text):
            terms = re.findall(_TERM, text)
            seconds = sum(float(count) * _SECONDS_IN.get(unit, math.nan) for count, unit in terms)
            return cls(seconds, in_seconds=True)
        try:
            return cls(math.inf if text == "never" else float(text), in_seconds=False)
        except ValueError:
            return cls(math.nan, in_seconds=False)

    def __str__(self) -> str:
        if not self.in_seconds:
            return f"{self.length:g}"
        unit = next((unit for unit in "wdhm" if self.length >= 2 * _SECONDS_IN[unit]), "s")
        return f"{self.length / _SECONDS_IN[unit]:.3g}{unit}"


def _share(value: float) -> float:
    if not 0 < value < 1:
        raise ValueError("between 0 and 1. For 30%, give 0.3")
    return value


Count = Annotated[int, between(0)]
PositiveCount = Annotated[int, between(1)]
Threads = Annotated[int, between(1, 1024)]
Share = Annotated[float, _share]
Names = Annotated[Sequence[str], as_names]


def _converters(annotation: Any) -> Iterator[Converter]:
    """Yield those that are anywhere within a field's annotation."""
    if get_origin(annotation) is Literal:
        yield _one_of(get_args(annotation))
    elif get_origin(annotation) is Annotated:
        if annotation.__origin__ is int:
            yield _whole
        yield from annotation.__metadata__
        yield from _converters(annotation.__origin__)
    else:
        for inner in get_args(annotation):
            yield from _converters(inner)


def _in_python_types(value: Any) -> Any:
    """Replace NumPy's numbers and arrays, which JSON, Polars and the kernels would each take otherwise."""
    numpy = sys.modules.get("numpy")  # whoever has one of them has imported it
    if isinstance(value, dict):
        return {_in_python_types(key): _in_python_types(inner) for key, inner in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_in_python_types, value))
    if numpy is None or not isinstance(value, numpy.generic | numpy.ndarray):
        return value
    if value.ndim:
        return [_in_python_types(inner) for inner in value]
    if value.dtype.kind == "f":
        return float(str(value))  # so that a float32 of 0.3 stays 0.3
    return (value.astype("timedelta64[us]") if value.dtype.kind == "m" else value).item()


def _whole(value: float) -> int:
    if not (math.isfinite(value) and value == int(value)):
        raise ValueError("a whole number")
    return int(value)


def _one_of(choices: Sequence[str]) -> Converter:
    def check(value: Any) -> Any:
        if not set(value if isinstance(value, tuple | list) else [value]) <= set(choices):
            raise ValueError(f"one of: {', '.join(choices)}")
        return value

    return check
