"""Records of options, which check their own values.

An option is declared twice: as a flag in `commands/`, and as the field of the same name in a subclass of
`Options`. The field's annotation says what it may be. A `Literal` lists its choices, and the functions in an
`Annotated` check or convert its value. A subclass's `__post_init__` refuses options that conflict.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from mmnl_cli.errors import UsageError

Part = TypeVar("Part", bound="Options")

Converter = Callable[[Any], Any]
"""Returns the value to keep. For one that will not do, it raises ValueError with what the value must be."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """The base of all records of options. None is never converted or refused.

    An error names the field as a flag. If that is spelled otherwise, the field's metadata give it as `flag`.
    """

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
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
        yield from annotation.__metadata__
        yield from _converters(annotation.__origin__)
    else:
        for inner in get_args(annotation):
            yield from _converters(inner)


def _one_of(choices: Sequence[str]) -> Converter:
    def check(value: Any) -> Any:
        if not set(value if isinstance(value, tuple | list) else [value]) <= set(choices):
            raise ValueError(f"one of: {', '.join(choices)}")
        return value

    return check
