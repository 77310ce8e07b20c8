"""Ids such as Guest or 0, under which a till puts all the customers who gave no id of their own."""

import logging
import shlex

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.messages import listed
from mmnl_cli.preparation.till.options import TransactionOptions
from mmnl_cli.tables.cells.scalars import is_among
from mmnl_cli.tables.header import name_key

logger = logging.getLogger(__name__)

_GUEST = r"""(?ix) ^ (?: (?: guest | walk.?in | anonymous | unknown | cash | no | none | n/?a | null | nan )
                         (?: \s (?: customer | user | sale | checkout ) )?
                       | not \s logged \s in | \( (?: not \s set | none | blank | guest ) \) | -+ ) $"""
_NO_NUMBER = r"^(0+|-1|9{5,})$"
_TIMES_AS_BUSY = 5  # as the median customer, before such a number is taken for no customer
_FEWEST_CUSTOMERS = 2  # beside the guests; with fewer, the types are segments, such as member and guest


def without_guests(
    codes: pl.Series, ids: pl.Series, column: str, table: str, options: TransactionOptions
) -> pl.Series:
    """Each line's type, as a code among the `ids`, with null for a guest.

    In a column that the user has named or called `type`, guests may be a segment, so they get a warning.
    """
    if options.guests:
        for guest in filter(None, options.guests):
            if not is_among(ids, [guest]).any():
                raise DataError(f"{table}: '{column}' is never '{guest}'. Correct --guest, or drop it.")
        guests = is_among(ids, options.guests).arg_true()
    else:
        guests = _likely_guests(codes, ids)
        if len(guests) and (options.type_col or name_key(column) == "type"):
            flags = shlex.join(word for guest in ids.gather(guests) for word in ("--guest", guest))
            logger.warning(
                "%s: all lines with %s in '%s' count as one customer. If they are guests, add %s; if they "
                "are a type, add --guest ''.",
                *[table, listed(ids.gather(guests)), column, flags],
            )
            return codes
    if guests.is_empty():
        return codes
    logger.info("Took %s in '%s' for guests, who have no type.", listed(ids.gather(guests)), column)
    return codes.set(codes.is_in(guests.implode()).fill_null(False), None)


def _likely_guests(codes: pl.Series, ids: pl.Series) -> pl.Series:
    guests = ids.str.contains(_GUEST)
    numbers = ids.str.contains(_NO_NUMBER)
    if numbers.any():
        lines = pl.Series(np.bincount(codes.drop_nulls().to_numpy(), minlength=len(ids)))
        whole = ids.cast(pl.Int64, strict=False)
        counts_from_zero = (whole == 1).any() and (whole >= 0).all()
        stands_out = lines >= _TIMES_AS_BUSY * lines.median()  # type: ignore[operator]
        guests |= numbers & (stands_out & (lines == lines.max()) | (not counts_from_zero))
    return guests.arg_true() if (~guests).sum() >= _FEWEST_CUSTOMERS else guests.arg_true().clear()
