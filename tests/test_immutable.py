"""An immutable class behaves as the frozen dataclass that it stands in for."""

import itertools
import pickle
from dataclasses import dataclass, field, replace

from mmnl_cli.immutable import immutable


def define(decorator):
    @decorator
    class Offer:
        item: str
        price: float = 1.0
        note: str = field(default="", compare=False, repr=False)

    return Offer


@immutable
class Shelf:
    items: tuple


@immutable
class OtherShelf(Shelf):
    def __repr__(self):
        return "another"


def test_it_is_compared_hashed_and_shown_as_a_dataclass_is():
    ours, theirs = define(immutable), define(dataclass(frozen=True))
    for a, b in itertools.product([("tea",), ("tea", 1.0, "new"), ("tea", 2.0), ("jam",)], repeat=2):
        assert (ours(*a) == ours(*b)) == (theirs(*a) == theirs(*b))
        assert len({ours(*a), ours(*b)}) == len({theirs(*a), theirs(*b)})
        assert repr(ours(*a)) == repr(theirs(*a))


def test_it_can_be_copied_with_changes_and_sent_to_a_worker():
    assert pickle.loads(pickle.dumps(replace(Shelf(()), items=("tea",)))) == Shelf(("tea",))


def test_a_subclass_is_another_kind_and_keeps_its_own_methods():
    assert OtherShelf(()) != Shelf(())
    assert repr(OtherShelf(())) == "another"
