"""One made-up shop, under each vendor's full header, gives the log and the revenues that are worked out here.

`tables/vendors.py` says where the headers are from. The shop sells soup, and tea in two sizes. In the second
of six weeks, soup is a quarter off. Each export also has its vendor's own lines that are no sales.
"""

import csv
import json
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest

import mmnl_cli


@dataclass(frozen=True)
class Line:
    order: int
    who: str
    time: datetime
    place: int  # in the order
    name: str
    size: str
    units: int
    price: float
    off: float = 0  # the whole line

    @property
    def gross(self):
        return self.units * self.price

    @property
    def net(self):
        return self.gross - self.off

    @property
    def sku(self):
        return f"{self.name}{self.size[:1]}".upper()

    @property
    def title(self):
        return f"{self.name} - {self.size}" if self.size else self.name

    @property
    def product(self):
        return 700 + len(self.name)

    @property
    def key(self):
        return 10 * self.order + self.place


def shop():
    for order in range(84):
        time = datetime(2026, 3, 2, 9, 15) + timedelta(days=order // 2, hours=5 * (order % 2))
        start = (1000 + order, f"c{order % 5}", time)
        units = 1 + order % 3
        yield Line(*start, 1, "Soup", "", units, 8.0, 2.0 * units if 14 <= order < 28 else 0)
        yield Line(*start, 2, "Tea", *(("Large", 1, 5.0) if order % 2 else ("Small", 2, 3.0)))


SALES = list(shop())
# A line of another order, and a third one of the first, which the exports mark as no sales.
STRAY = replace(SALES[40], order=2000, name="Pie", price=11.0)
EXTRA = replace(SALES[1], place=3, name="Tip", size="", units=1, price=1.5)
SKUS = {"Soup": "SOUP", "Small": "TEAS", "Large": "TEAL"}
SIZES = {"Soup": "Soup", "Small": "Tea (Small)", "Large": "Tea (Large)"}


@pytest.fixture
def check(tmp_path, warnings):
    def check(export, ids, who=lambda line: line.who, **keywords):
        log = mmnl_cli.prepare("transactions", export, revenues=tmp_path / "revenues.parquet", **keywords)
        offers = log.explode("assortment", "price").filter(pl.col("assortment") == pl.col("choice"))
        found = offers.select("type", pl.col("time").dt.date(), "choice", "units", "price").rows()
        expected = [
            (who(line), line.time.date(), ids[line.size or line.name], line.units, line.net / line.units)
            for line in SALES
        ]
        assert sorted(found) == sorted(expected)
        assert set(log["assortment"].explode()) == set(ids.values())
        revenues = pl.read_parquet(tmp_path / "revenues.parquet").select("item", "price", "revenue")
        prices = {"Soup": 8, "Small": 3, "Large": 5}
        assert sorted(revenues.rows()) == sorted((ids[item], price, price) for item, price in prices.items())
        assert warnings() == []
        return log

    return check


@pytest.fixture
def write(tmp_path):
    def write(header, rows, name="export.csv"):
        with (tmp_path / name).open("w", newline="") as file:
            writer = csv.DictWriter(file, header.split(","))
            writer.writeheader()
            writer.writerows(rows)
        return tmp_path / name

    return write


def json_lines(path, records):
    path.write_text("\n".join(map(json.dumps, records)))
    return path


def orders(lines):
    by_number = {}
    for line in lines:
        by_number.setdefault(line.order, []).append(line)
    return by_number.values()


SHOPIFY = (
    "Name,Email,Financial Status,Paid at,Fulfillment Status,Fulfilled at,Accepts Marketing,Currency,Subtotal,"
    "Shipping,Taxes,Total,Discount Code,Discount Amount,Shipping Method,Created at,Lineitem quantity,"
    "Lineitem name,Lineitem price,Lineitem compare at price,Lineitem sku,Lineitem requires shipping,"
    "Lineitem taxable,Lineitem fulfillment status,Billing Name,Billing Street,Billing Address1,"
    "Billing Address2,Billing Company,Billing City,Billing Zip,Billing Province,Billing Country,"
    "Billing Phone,Shipping Name,Shipping Street,Shipping Address1,Shipping Address2,Shipping Company,"
    "Shipping City,Shipping Zip,Shipping Province,Shipping Country,Shipping Phone,Notes,Note Attributes,"
    "Cancelled at,Payment Method,Payment Reference,Refunded Amount,Vendor,Outstanding Balance,Employee,"
    "Location,Device ID,Id,Tags,Risk Level,Source,Lineitem discount,Tax 1 Name,Tax 1 Value,Tax 2 Name,"
    "Tax 2 Value,Tax 3 Name,Tax 3 Value,Tax 4 Name,Tax 4 Value,Tax 5 Name,Tax 5 Value,Phone,Receipt Number,"
    "Duties,Billing Province Name,Shipping Province Name,Payment ID,Payment Terms Name,Next Payment Due At,"
    "Payment References"
)


def shopify_rows(lines):
    for order in orders(lines):
        total = sum(line.net for line in order)
        first = {"Financial Status": "paid", "Subtotal": total, "Total": total + 4, "Shipping": 4}
        first |= {"Discount Amount": sum(line.off for line in order), "Id": 5_000_000 + order[0].order}
        first["Location"] = "Market" if order[0].order % 3 == 0 else ""
        first["Cancelled at"] = f"{STRAY.time} +0100" if STRAY in order else ""
        for line in order:
            yield (first if line is order[0] else {}) | {
                "Name": f"#{line.order}",
                "Email": line.who,
                "Created at": f"{line.time} +0100",
                "Lineitem quantity": line.units,
                "Lineitem name": line.title,
                "Lineitem price": line.price,
                "Lineitem sku": line.sku if line.place < 3 else "",
                "Lineitem fulfillment status": "pending",
                "Lineitem discount": line.off,
            }


def test_shopify(check, write):
    gift = replace(EXTRA, name="Corner Shop Gift Card", size="$25.00", price=25)
    lines = [*SALES, EXTRA, gift, STRAY, replace(STRAY, place=2, name="Bun")]
    log = check(write(SHOPIFY, shopify_rows(lines)), SKUS)
    assert dict(log["store"].value_counts().rows()) == {"Market": 56, "(none)": 112}


def test_the_sales_of_a_shopify_order_share_its_discount(write):
    rows = list(shopify_rows([*SALES[:2], EXTRA]))
    rows[0] |= {"Discount Amount": 5, "Lineitem discount": 2}  # the other 3 are a quarter of 6 + 2 * 3
    log = mmnl_cli.prepare("transactions", write(SHOPIFY, rows))
    assert log["price"][0].to_list() == [4.5, 2.25]


@pytest.mark.parametrize("as_csv", [False, True])
def test_shopifys_api(check, write, tmp_path, as_csv):
    def line_item(line):
        parts = [{"amount": f"{line.off / 2:.2f}", "discount_application_index": part} for part in (0, 1)]
        return {
            "id": line.key,
            "fulfillment_service": "manual",
            "fulfillment_status": None,
            "gift_card": line.name == "Treat",
            "grams": 200,
            "name": line.title,
            "price": f"{line.price:.2f}",
            "product_exists": True,
            "product_id": line.product,
            "properties": [],
            "quantity": line.units,
            "requires_shipping": True,
            "sku": line.sku if line.place < 3 else None,
            "taxable": True,
            "title": line.name,
            "total_discount": "0.00",
            "variant_id": line.product + line.price if line.place < 3 else None,
            "variant_title": line.size or None,
            "vendor": None,
            "tax_lines": [],
            "discount_allocations": parts if line.off else [],
        }

    def order(lines):
        line = lines[0]
        return {
            "id": 5_000_000 + line.order,
            "buyer_accepts_marketing": False,
            "cancel_reason": None,
            "cancelled_at": None,
            "created_at": f"{line.time.isoformat()}-05:00",
            "currency": "USD",
            "email": "" if line.order % 2 else f"{line.who}@example.com",
            "financial_status": "paid",
            "location_id": None,
            "name": f"#{line.order}",
            "number": line.order - 1000,
            "order_number": line.order,
            "test": line is STRAY,
            "total_discounts": str(sum(line.off for line in lines)),
            "total_line_items_price": str(sum(line.gross for line in lines)),
            "total_price": str(sum(line.net for line in lines)),
            "user_id": 77,
            "customer": {"id": int(line.who[1:]) + 300, "email": None, "state": "disabled"},
            "line_items": list(map(line_item, lines)),
        }

    records = list(map(order, orders([*SALES, EXTRA, replace(EXTRA, name="Treat"), STRAY])))
    pages = [json_lines(tmp_path / "1.jsonl", records[:30]), json_lines(tmp_path / "2.jsonl", records[30:])]
    if as_csv:  # with Python's own text for the lists and records, as pandas saves them
        pages = write(",".join(records[0]), records)
    check(pages, SKUS, who=lambda line: f"30{line.who[1:]}")


SQUARE = (
    "Date,Time,Time Zone,Category,Item,Qty,Price Point Name,SKU,Modifiers Applied,Gross Sales,Discounts,"
    "Net Sales,Tax,Transaction ID,Payment ID,Device Name,Notes,Details,Event Type,Location,Dining Option,"
    "Customer ID,Customer Name,Customer Reference ID,Unit,Count,GTIN,Itemization Type,Commission,Employee,"
    "Fulfillment Note,Channel,Token,Card Brand,PAN Suffix"
)


@pytest.mark.parametrize(("has_skus", "ids"), [(False, SIZES), (True, SKUS)])
def test_square(check, write, has_skus, ids):
    def row(line):
        return {
            "Date": line.time.date(),
            "Time": line.time.time(),
            "Time Zone": "Eastern Time (US & Canada)",
            "Category": "None",
            "Item": line.name,
            "Qty": f"{line.units}.0",
            "Price Point Name": line.size or ["Regular", ""][line.order % 2],
            "SKU": line.sku if has_skus and line.order != 1003 else "",
            "Gross Sales": f"${line.gross:.2f}",
            "Discounts": f"-${line.off:.2f}",
            "Net Sales": f"${line.net:.2f}",
            "Transaction ID": f"t{line.order}",
            "Event Type": "Payment" if line.units > 0 else "Refund",
            "Location": "Corner Shop",
            "Customer ID": ["{0}", ", {0}", "{0}, {0}"][line.order % 3].format(line.who),
            "Unit": "ea",
            "Count": line.units,
            "Itemization Type": "Physical Good" if line.place < 3 else "Custom Amount",
        }

    others = [replace(STRAY, name="Pie (Voided)"), replace(STRAY, units=-1), replace(EXTRA, name="Sundries")]
    check(write(SQUARE, map(row, SALES + others)), ids)


WOOCOMMERCE = (
    "Order Number,Order Status,Order Date,Customer Note,First Name (Billing),Last Name (Billing),"
    "Company (Billing),Address 1&2 (Billing),City (Billing),State Code (Billing),Postcode (Billing),"
    "Country Code (Billing),Email (Billing),Phone (Billing),First Name (Shipping),Last Name (Shipping),"
    "Address 1&2 (Shipping),City (Shipping),State Code (Shipping),Postcode (Shipping),"
    "Country Code (Shipping),Payment Method Title,Cart Discount Amount,Cart Discount Amount(inc. tax),"
    "Order Subtotal Amount,Shipping Method Title,Order Shipping Amount,Order Refund Amount,"
    "Order Total Amount,Order Total Tax Amount,SKU,Item #,Item Name,Quantity (- Refund),Item Cost,"
    "Coupon Code,Discount Amount,Discount Amount Tax"
)


def test_woocommerce(check, write):
    def row(line, status="Completed"):
        off = sum(other.off for other in SALES if other.order == line.order)
        return {
            "Order Number": line.order,
            "Order Status": status,
            "Order Date": f"{line.time:%Y-%m-%d %H:%M}",
            "Email (Billing)": line.who,
            "Cart Discount Amount": off,
            "Order Total Amount": 30,
            "Item #": line.place,
            "Item Name": line.title,
            "Quantity (- Refund)": line.units,
            "Item Cost": line.net / line.units,
            "Discount Amount": off or "",
        }

    statuses = ["Draft", "Pending payment", "Cancelled", "Failed", "wc-checkout-draft"]
    others = [row(replace(STRAY, order=2000 + index), status) for index, status in enumerate(statuses)]
    ids = {"Soup": "Soup", "Small": "Tea - Small", "Large": "Tea - Large"}
    check(write(WOOCOMMERCE, [*map(row, SALES), *others]), ids)


TOAST = (
    "Location,Order Id,Order #,Sent Date,Order Date,Check Id,Server,Table,Dining Area,Service,Dining Option,"
    "Item Selection Id,Item Id,Master Id,SKU,Menu Item,Menu Subgroup(s),Menu Group,Menu,Sales Category,"
    "Gross Price,Discnt,Net Price,Qty,Tax,Void?,Deferred,Tax Exempt,Tax Inclusion Option,Dining Option Tax,"
    "Tab Name"
)


def test_toast(check, write):
    def row(line):
        return {
            "Location": "Corner Shop",
            "Order Id": line.order,
            "Order #": line.order % 2 + 1,
            "Sent Date": f"{line.time + timedelta(days=1):%m/%d/%Y %H:%M:%S}",
            "Order Date": f"{line.time:%m/%d/%Y %H:%M:%S}",
            "Item Selection Id": line.key,
            "Item Id": f"400{line.price:.0f}",
            "Master Id": f"500{line.price:.0f}",
            "Menu Item": line.title,
            "Sales Category": "Food",
            "Gross Price": line.gross,
            "Discnt": line.off,
            "Net Price": line.net,
            "Qty": f"{line.units:.4f}",
            "Void?": line is STRAY,
            "Deferred": line.name == "Deposit",
        }

    export = write(TOAST, map(row, [*SALES, STRAY, replace(EXTRA, name="Deposit")]))
    check(export, {"Soup": "4008", "Small": "4003", "Large": "4005"}, who=lambda _: "all")


ETSY = (
    "Sale Date,Item Name,Buyer,Quantity,Price,Coupon Code,Coupon Details,Discount Amount,Shipping Discount,"
    "Order Shipping,Order Sales Tax,Item Total,Currency,Transaction ID,Listing ID,Date Paid,Date Shipped,"
    "Ship Name,Ship Address1,Ship Address2,Ship City,Ship State,Ship Zipcode,Ship Country,Order ID,"
    "Variations,Order Type,Listings Type,Payment Type,InPerson Discount,InPerson Location,VAT Paid by Buyer,"
    "SKU"
)


def test_etsy(check, write):
    def row(line):
        order = (
            2 * line.order + line.place if 1014 <= line.order < 1028 else line.order
        )  # a coupon is for all
        return {
            "Sale Date": f"{line.time:%m/%d/%y}",
            "Item Name": line.name if line.order < 1050 else f"{line.name}, home-made",
            "Buyer": f"A Name ({line.who})" if line.order % 2 else line.who,
            "Quantity": line.units,
            "Price": line.price,
            "Discount Amount": line.off,
            "Order Shipping": 4,
            "Item Total": line.gross,
            "Transaction ID": line.key,
            "Listing ID": line.product,
            "Date Paid": f"{line.time:%m/%d/%Y}",
            "Order ID": order,
            "Variations": line.size and f"Size:{line.size},Personalization:For no. {line.order}",
            "Order Type": "online",
            "Listings Type": "listing",
        }

    ids = {"Soup": "704", "Small": "703 (Size:Small)", "Large": "703 (Size:Large)"}
    check(write(ETSY, map(row, SALES)), ids)


MAGENTO = (
    "item_id,order_id,parent_item_id,quote_item_id,store_id,created_at,updated_at,product_id,product_type,"
    "product_options,weight,is_virtual,sku,name,description,applied_rule_ids,additional_data,is_qty_decimal,"
    "no_discount,qty_backordered,qty_canceled,qty_invoiced,qty_ordered,qty_refunded,qty_shipped,base_cost,"
    "price,base_price,original_price,base_original_price,tax_percent,tax_amount,base_tax_amount,tax_invoiced,"
    "base_tax_invoiced,discount_percent,discount_amount,base_discount_amount,discount_invoiced,"
    "base_discount_invoiced,amount_refunded,base_amount_refunded,row_total,base_row_total,row_invoiced,"
    "base_row_invoiced,row_weight,base_tax_before_discount,tax_before_discount,ext_order_item_id,"
    "locked_do_invoice,locked_do_ship,price_incl_tax,base_price_incl_tax,row_total_incl_tax,"
    "base_row_total_incl_tax,discount_tax_compensation_amount,base_discount_tax_compensation_amount,"
    "discount_tax_compensation_invoiced,base_discount_tax_compensation_invoiced,"
    "discount_tax_compensation_refunded,base_discount_tax_compensation_refunded,tax_canceled,"
    "discount_tax_compensation_canceled,tax_refunded,base_tax_refunded,discount_refunded,"
    "base_discount_refunded"
)


def test_magento(check, write):
    def row(line, parent="NULL"):
        return {
            "item_id": line.key,
            "order_id": line.order,
            "parent_item_id": parent,
            "store_id": 1,
            "created_at": line.time,
            "product_id": line.product,
            "product_type": "configurable" if line.size and parent == "NULL" else "simple",
            "sku": line.sku,
            "name": line.name,
            "qty_canceled": f"{line.units * (line is STRAY):.4f}",
            "qty_ordered": f"{line.units:.4f}",
            "price": f"{line.price:.4f}",
            "discount_percent": f"{25 * bool(line.off):.4f}",
            "discount_amount": f"{line.off:.4f}",
            "row_total": f"{line.gross:.4f}",
        }

    children = [row(replace(line, place=3, price=0), parent=line.key) for line in SALES if line.size]
    lines = write(MAGENTO, [*map(row, [*SALES, STRAY]), *children])
    placed = [
        {"entity_id": line.order, "increment_id": line.key, "grand_total": 30, "customer_email": line.who}
        for line, *_ in orders([*SALES, STRAY])
    ]
    check(lines, SKUS, joins=[write(",".join(placed[0]), placed, "sales_order.csv")])


GA4_ITEM = (
    "item_id item_name item_brand item_variant item_category item_category2 item_category3 item_category4 "
    "item_category5 price_in_usd price quantity item_revenue_in_usd item_revenue item_refund_in_usd "
    "item_refund coupon affiliation location_id item_list_id item_list_name item_list_index promotion_id "
    "promotion_name creative_name creative_slot"
)
GA4_EVENT = (
    "event_date event_timestamp event_name event_params event_previous_timestamp event_value_in_usd "
    "event_bundle_sequence_id event_server_timestamp_offset user_id user_pseudo_id privacy_info "
    "user_properties user_first_touch_timestamp user_ltv device geo app_info traffic_source stream_id "
    "platform ecommerce items"
)


def test_google_analytics(check, tmp_path):
    def item(line, is_purchase):
        fields = dict.fromkeys(GA4_ITEM.split(), "(not set)")
        fields = {
            name: text for name, text in fields.items() if "refund" not in name and "revenue" not in name
        }
        fields |= {"item_id": line.name, "item_name": line.name, "item_variant": line.size or "(not set)"}
        fields |= {"price": line.net / line.units, "price_in_usd": 1.1 * line.price, "quantity": None}
        sold = {"quantity": str(line.units), "item_revenue": line.net, "item_revenue_in_usd": 1.1 * line.net}
        return fields | (sold if is_purchase else {})

    def event(lines, name="purchase"):
        line = lines[0]
        return dict.fromkeys(GA4_EVENT.split()) | {
            "event_date": f"{line.time:%Y%m%d}",
            "event_timestamp": f"{line.time.replace(tzinfo=UTC).timestamp():.0f}000000",
            "event_name": name,
            "event_params": [{"key": "ga_session_id", "value": {"int_value": str(line.order)}}],
            "user_id": "member" if line.order == 1007 else None,
            "user_pseudo_id": line.who,
            "ecommerce": {"transaction_id": str(line.order) if name == "purchase" else "(not set)"},
            "items": []
            if name == "page_view"
            else [item(line, name in ("purchase", "refund")) for line in lines],
        }

    days = {
        "1": [event([STRAY], "page_view")],
        "2": [event([STRAY], "view_item")],
        "3": [*map(event, orders(SALES)), *(event([STRAY], name) for name in ("add_to_cart", "refund"))],
    }
    check([json_lines(tmp_path / f"{day}.jsonl", events) for day, events in days.items()], SIZES)


def test_amazon(check, write):
    header = (
        "amazon-order-id,merchant-order-id,purchase-date,last-updated-date,order-status,fulfillment-channel,"
        "sales-channel,order-channel,ship-service-level,product-name,sku,asin,item-status,quantity,currency,"
        "item-price,item-tax,shipping-price,shipping-tax,gift-wrap-price,gift-wrap-tax,"
        "item-promotion-discount,ship-promotion-discount,ship-city,ship-state,ship-postal-code,ship-country,"
        "promotion-ids,is-business-order,purchase-order-number,price-designation"
    )

    def row(line):
        return {
            "amazon-order-id": f"111-{line.order}",
            "purchase-date": f"{line.time.isoformat()}+00:00",
            "order-status": "Cancelled" if line is STRAY else "Shipped",
            "product-name": line.title,
            "sku": line.sku,
            "quantity": line.units,
            "item-price": line.gross,
            "item-promotion-discount": line.off or "",
        }

    check(write(header, map(row, [*SALES, STRAY])), SKUS, who=lambda _: "all")


def test_olist(check, write):
    header = (
        "order_id,order_item_id,product_id,seller_id,shipping_limit_date,price,freight_value,customer_id,"
        "order_status,order_purchase_timestamp,order_approved_at,customer_unique_id"
    )

    def row(line):
        return {
            "order_id": line.order,
            "order_item_id": line.place,
            "product_id": line.sku,
            "price": line.net / line.units,
            "freight_value": 4,
            "customer_id": f"x{line.order}",
            "order_status": "unavailable" if line is STRAY else "delivered",
            "order_purchase_timestamp": line.time,
            "customer_unique_id": line.who,
        }

    check(write(header, [row(line) for line in [*SALES, STRAY] for _ in range(line.units)]), SKUS)
