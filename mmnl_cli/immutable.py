"""A frozen dataclass that is quick to define.

`dataclass(frozen=True)` compiles six methods for each class, which would be a tenth of a short command's
time. `immutable` compiles only `__init__`, and shares the rest. It is mypy that forbids changes, so `Model`,
which users hold, is an ordinary frozen dataclass.
"""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

Class = TypeVar("Class", bound=type)


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def immutable(cls: Class) -> Class:
    """Make the class a dataclass that is compared, hashed and shown by its fields."""
    for name, method in {"__eq__": _equals, "__hash__": _hash, "__repr__": _repr}.items():
        if name not in vars(cls):
            setattr(cls, name, method)
    dataclass(eq=False, repr=False)(cls)
    return cls


def _values(self: Any) -> tuple[Any, ...]:
    return tuple(getattr(self, part.name) for part in fields(self) if part.compare)


def _equals(self: Any, other: object) -> bool:
    return type(other) is type(self) and _values(self) == _values(other)


def _hash(self: Any) -> int:
    return hash(_values(self))


def _repr(self: Any) -> str:
    shown = (f"{part.name}={getattr(self, part.name)!r}" for part in fields(self) if part.repr)
    return f"{type(self).__qualname__}({', '.join(shown)})"
