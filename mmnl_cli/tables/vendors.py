"""The layouts of vendors' exports, as data. `roles.find_column` goes by them before any usual name.

They are of till lines, whose reader keeps the `vendor_headers`. To support another vendor, add a row to
`VENDORS`. A header that means the same in every export needs no row: it belongs among its role's names in
`roles.ROLES`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Vendor:
    """The layout of one vendor's export. Headers match whatever their case, spacing and unit."""

    name: str
    identifying_headers: Sequence[str]  # a table with any of these is the vendor's
    columns: Mapping[str, str]  # role -> header


VENDORS = [
    Vendor(
        name="Shopify's orders",
        identifying_headers=["Lineitem name", "Lineitem sku"],
        columns={"basket": "Name"},
    ),
]


def vendor_headers() -> list[str]:
    """Return every header that a vendor's layout mentions, for the reader to `expect`."""
    return [
        header for vendor in VENDORS for header in (*vendor.identifying_headers, *vendor.columns.values())
    ]
