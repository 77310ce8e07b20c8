"""The layouts of vendors' till lines, as data. `roles.find_column` goes by them before any usual name.

To support another vendor, add a row to `VENDORS`, under the source that it was checked against. A row lists
only what the usual names and the values would get wrong or leave in doubt. A header that means the same in
every export belongs among its role's names in `roles.ROLES`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Vendor:
    """The layout of one vendor's export. Headers match whatever their case, spacing and unit.

    A vendor's `discount` and `order discount` are money, which its `price` and `amount` still include.
    """

    identifying_headers: Sequence[str] = ()  # a table with two of these is the vendor's
    columns: Mapping[str, str] = field(default_factory=dict)  # role -> header
    misleading: Sequence[str] = ()  # headers that do not have the role that their names suggest
    no_sales: Mapping[str, str] = field(default_factory=dict)  # header -> pattern of the cells that mark one
    noise: Mapping[str, str] = field(default_factory=dict)  # header -> pattern of what is no part of an id


VENDORS = {
    # docs.xbp.app/docs/development/integrations/shopify/order-format, and a public orders_export.csv
    "Shopify": Vendor(
        ["Lineitem name", "Lineitem sku", "Lineitem price", "Lineitem quantity"],
        columns={
            "basket": "Name",
            "time": "Created at",
            "store": "Location",
            "price": "Lineitem price",
            "discount": "Lineitem discount",
            "order discount": "Discount Amount",
        },
    ),
    # The Order resource of the REST Admin API: test/fixtures/order.json in Shopify/shopify_python_api
    "Shopify's API": Vendor(
        ["line_items", "admin_graphql_api_id", "total_line_items_price", "buyer_accepts_marketing"],
        columns={"price": "price", "discount": "line_items.discount_allocations.amount"},
        misleading=["user_id"],  # the cashier
        no_sales={"test": "true", "gift_card": "true"},
    ),
    # Public item detail reports: data/raw/items-*.csv in zoetankersley/sunrise_social_club
    "Square": Vendor(
        ["Price Point Name", "Modifiers Applied", "Itemization Type", "Net Sales"],
        columns={"store": "Location", "amount": "Net Sales"},
        noise={"Customer ID": r"^[\s,]+|,.*"},  # a bill that was paid in parts lists an id for each
    ),
    # The Advanced Order Export plugin: classes/core/trait-woe-core-extractor-ui.php in woo-order-export-lite
    "WooCommerce": Vendor(
        ["Email (Billing)", "First Name (Billing)", "Quantity (- Refund)", "Order Total Amount", "Item Cost"],
        columns={"quantity": "Quantity (- Refund)", "price": "Item Cost"},
        # Two number the lines, one is the product's, and the discounts are already off.
        misleading=["Item #", "Item ID", "Type", "Discount Amount", "Item Discount Amount"],
        no_sales={"Order Status": "(wc-)?pending( payment)?"},
    ),
    # ItemSelectionDetails.csv: doc.toasttab.com/doc/platformguide/adminDataExportFieldReference.html
    "Toast": Vendor(
        ["Item Selection Id", "Master Id", "Menu Item", "Void?"],
        columns={
            "time": "Order Date",
            "store": "Location",
            "category": "Sales Category",
            "amount": "Net Price",
        },
        no_sales={"Deferred": "true"},  # such as a gift card
    ),
    # A public EtsySoldOrderItems2023.csv
    "Etsy": Vendor(
        ["Listing ID", "Listings Type", "VAT Paid by Buyer", "Sale Date"],
        columns={"time": "Sale Date", "type": "Buyer", "price": "Price", "order discount": "Discount Amount"},
        noise={"Buyer": r"^.*\(|\)$", "Variations": r"(?s),?\s*Personali[sz]ation:.*"},
    ),
    # The table sales_order_item: app/code/Magento/Sales/etc/db_schema_whitelist.json in magento/magento2
    "Magento": Vendor(
        ["qty_ordered", "row_total", "parent_item_id", "quote_item_id"],
        columns={"item": "sku", "time": "created_at", "amount": "row_total", "discount": "discount_amount"},
        misleading=["product_type"],  # simple, configurable or bundle
        no_sales={"parent_item_id": r"[1-9][\d.]*", "product_type": "giftcard"},
    ),
    # The table sales_order, in the same file, which `--join` adds
    "Magento's orders": Vendor(
        ["increment_id", "grand_total", "protect_code"], columns={"basket": "entity_id"}
    ),
    # The BigQuery export: support.google.com/firebase/answer/7029846, and for discounts
    # developers.google.com/analytics/devguides/collection/ga4/apply-discount
    "Google Analytics 4": Vendor(
        ["user_pseudo_id", "event_timestamp", "event_bundle_sequence_id"],
        columns={"type": "user_pseudo_id", "time": "event_timestamp", "basket": "ecommerce.transaction_id"},
        misleading=["location_id", "discount"],  # a place on the page, and what is already off
        noise=dict.fromkeys(["item_id", "item_category", "ecommerce.transaction_id"], r"^\(not set\)$"),
    ),
    # developer-docs.amazon.com/sp-api/docs/order-tracking-reports-attributes
    "Amazon": Vendor(
        ["amazon-order-id", "item-promotion-discount", "ship-service-level", "item-price"],
        columns={"time": "purchase-date", "amount": "item-price", "discount": "item-promotion-discount"},
    ),
    # The Brazilian E-Commerce Public Dataset, whose tables olist/work-at-olist-data describes
    "Olist": Vendor(
        ["order_purchase_timestamp", "order_status", "freight_value"],
        columns={"time": "order_purchase_timestamp"},
        no_sales={"order_status": "unavailable"},
    ),
}


def vendor_headers(*roles: str) -> list[str]:
    """Return the headers to which any vendor gives one of the roles, for the reader to `expect`."""
    headers = [
        vendor.columns[role] for vendor in VENDORS.values() for role in roles if role in vendor.columns
    ]
    marks = [header for vendor in VENDORS.values() for header in vendor.no_sales]
    return headers + marks if "status" in roles else headers
