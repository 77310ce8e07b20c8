"""The same made-up sales, laid out as several systems export them, all give the log worked out here."""

import logging
from datetime import datetime

import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.errors import DataError

# Order, customer, time, item, units and the price of one. The third order is a guest's.
SALES = [
    (1, "ann", datetime(2026, 3, 16, 9, 30), "tea", 1, 2.0),
    (1, "ann", datetime(2026, 3, 16, 9, 30), "coffee", 2, 3.0),
    (2, "bob", datetime(2026, 3, 16, 14, 35), "tea", 3, 2.0),
    (2, "bob", datetime(2026, 3, 16, 14, 35), "coffee", 1, 3.0),
    (3, None, datetime(2026, 3, 17, 8, 5), "cocoa", 1, 4.0),
    (4, "bob", datetime(2026, 3, 24, 11, 0), "tea", 1, 2.0),
]
FIRST_WEEK = (["cocoa", "coffee", "tea"], [4.0, 3.0, 2.0])
LOG = [
    ("ann", "coffee", *FIRST_WEEK, SALES[0][2]),
    ("ann", "tea", *FIRST_WEEK, SALES[0][2]),
    ("bob", "coffee", *FIRST_WEEK, SALES[2][2]),
    ("bob", "tea", *FIRST_WEEK, SALES[2][2]),
    ("bob", "tea", ["tea"], [2.0], SALES[5][2]),
]

# Each header, with what its cells hold. A ^ marks what only an order's first line has.
EXPORTS = {
    "Shopify": "Name=#{order}, Email=^{who}, Financial Status=^paid, Subtotal=^{sum}, Total=^{sum}, "
    "Created at={time} -0500, Lineitem quantity={units}, Lineitem name=Fine {item}, Lineitem price={price}, "
    "Lineitem sku={item}, Cancelled at=",
    "Square": "Date={time:%m/%d/%y}, Time={time:%H:%M:%S}, Category=Drinks, Item={item}, Qty={units}.0, "
    "SKU=, Gross Sales=${total}, Net Sales=${total}, Transaction ID=t{order}, Event Type=Payment, "
    "Customer ID={who}, Customer Name={who} Smith",
    "WooCommerce": "Order Number={order}, Order Status=Completed, Order Date={time:%Y-%m-%d %H:%M}, "
    "Customer ID={who_or_0}, Order Total Amount={sum}, SKU={item}, Item Name=Fine {item}, Quantity={units}, "
    "Item Cost={price}",
    "Lightspeed": "Date={time}, Receipt Number={order}, Customer Code={who_or_walkin}, Quantity={units}, "
    "Total={total}, Sku={item}, Outlet=Main, Status=CLOSED",
    "Magento": "increment_id=00{order}, created_at={time}, customer_email={who}, sku={item}, "
    "qty_ordered={units}.0000, price={price}00, row_total={total}00",
    "Amazon": "amazon-order-id=111-{order}, purchase-date={time:%Y-%m-%dT%H:%M:%S}+00:00, buyer-email={who}, "
    "sku={item}, product-name=Fine {item}, quantity-purchased={units}, item-price={total}",
    "Online Retail": "InvoiceNo={order}, StockCode={item}, Description=FINE {item}, Quantity={units}, "
    "InvoiceDate={time:%m/%d/%Y %H:%M}, UnitPrice={price}, CustomerID={who}, Country=France",
    "Complete Journey": "household_id={who}, store_id=7, basket_id={order}, product_id={item}, "
    "quantity={units}, sales_value={total}, transaction_timestamp={time}",
    "Ta Feng": "TRANSACTION_DT={time}, CUSTOMER_ID={who}, PRODUCT_SUBCLASS=9, PRODUCT_ID={item}, "
    "AMOUNT={units}, ASSET=1, SALES_PRICE={total}",
    "Google Analytics": "event_timestamp={microseconds}, user_pseudo_id={who}, transaction_id={order}, "
    "item_id={item}, quantity={units}, item_revenue={total}",
    "units in headers": "Order #={order}, Date={time:%d.%m.%Y}, Time={time:%I:%M %p}, Customer={who}, "
    "Product={item}, Units={units}, Price ($)={price}",
    "first lines only": "Order ID=^{order}, Order Date=^{time}, Customer=^{who}, Store=^Main, SKU={item}, "
    "Qty.={units}, Line total [EUR]={total}",
    "clock in digits": "date={time:%Y%m%d}, time={digits}, type={who}, item={item}, qty={units}, "
    "amount={total}",
    "clock with seconds": "date={time:%Y-%m-%d}, time={digits}00, type={who}, item={item}, price={price}",
    "units called amount": "time={time}, type={who}, item={item}, AMOUNT={units}, PRICE={price}",
    "order's total on each line": "time={time}, basket={order}, type={who}, item={item}, qty={units}, "
    "amount={sum}, price={price}",
    "type of line": "date={time}, type=Order, buyer id={who}, sku={item}, quantity={units}, sales={total}",
}


def export(layout, sales=SALES):
    columns = dict(column.split("=") for column in layout.split(", "))
    rows = []
    for index, (order, who, time, item, units, price) in enumerate(sales):
        values = {"order": order, "who": who or "", "time": time, "item": item, "units": units}
        values |= {"price": f"{price:.2f}", "total": f"{units * price:.2f}"}
        values |= {"who_or_0": who or 0, "who_or_walkin": who or "WALKIN"}
        values["sum"] = sum(sale[4] * sale[5] for sale in sales if sale[0] == order)
        values["digits"] = 100 * time.hour + time.minute
        values["microseconds"] = int((time - datetime(1970, 1, 1)).total_seconds()) * 10**6
        goes_on = index > 0 and sales[index - 1][0] == order
        cells = ["" if goes_on and cell.startswith("^") else cell.lstrip("^") for cell in columns.values()]
        rows.append(",".join(cell.format(**values) for cell in cells))
    return "\n".join([",".join(columns), *rows, ""])


@pytest.fixture
def prepared(tmp_path):
    def prepare(text, **keywords):
        (tmp_path / "till.csv").write_text(text)
        return mmnl_cli.prepare("transactions", tmp_path / "till.csv", **keywords)

    return prepare


def choices(log):
    return log.drop("store", "units", strict=False).rows()


def warnings(caplog):
    found = [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]
    return [message for message in found if "their own sale" not in message]


@pytest.mark.parametrize("system", EXPORTS)
def test_an_export_needs_no_flag(prepared, caplog, system):
    assert choices(prepared(export(EXPORTS[system]))) == LOG
    assert warnings(caplog) == []


@pytest.mark.parametrize("system", ["Shopify", "Amazon", "first lines only"])
def test_batches_and_parts_leave_no_trace(tmp_path, monkeypatch, system):
    monkeypatch.setattr("mmnl_cli.preparation.partitions.FRAME_ROWS", 1)
    (tmp_path / "a.csv").write_text(export(EXPORTS[system], SALES[:2]))
    (tmp_path / "b.csv").write_text(export(EXPORTS[system], SALES[2:]))
    assert choices(mmnl_cli.prepare("transactions", tmp_path)) == LOG


PLAIN = "time={time}, basket={order}, type={who}, item={item}, quantity={units}, amount={total}"
LAST = "2026-03-24 11:00:00,4,bob"


@pytest.mark.parametrize(
    "more",
    [
        f"{LAST},cocoa,1,400.00\n{LAST},cocoa,-1,-400.00",
        f"{LAST},tea,-1,-200.00\n{LAST},tea,1,200.00",
        f"{LAST},cocoa,1,4.00\n{LAST},cocoa,1,4.00\n{LAST},cocoa,-2,-8.00",
        f"{LAST},cocoa,1,4.00\n{LAST},cocoa,1,-4.00",
        f"{LAST},tea,1,-0.50",  # a coupon
        "2026-03-24 12:00:00,5,bob,tea,-1,-2.00",  # a return on another receipt
        ",,,,9,23.00",
        "Total (6 lines),,,All,9,23.00",
        f"{LAST},SUBTOTAL,1,2.00",
    ],
)
def test_lines_that_are_no_sales_change_nothing(prepared, more):
    assert choices(prepared(export(PLAIN) + more + "\n")) == LOG


def test_a_partial_reversal_and_a_product_called_total_are_sales(prepared):
    log = prepared(export(PLAIN) + f"{LAST},cocoa,3,12.00\n{LAST},cocoa,-1,-4.00\n{LAST},Total,1,1.50\n")
    assert log["choice"].to_list()[4:] == ["Total", "cocoa", "tea"]
    assert log["price"][-1].to_list() == [1.5, 4, 2]


def test_without_baskets_only_a_time_of_day_shows_a_void():
    lines = pl.DataFrame({"item": ["tea", "bun", "bun"], "quantity": [1, 1, -1]})
    for time, choices in [("2026-03-02 09:00", ["tea"]), ("2026-03-02", ["bun", "tea"])]:
        log = mmnl_cli.prepare("transactions", lines.with_columns(time=pl.lit(time)))
        assert log["choice"].to_list() == choices


def test_a_status_on_the_first_line_holds_for_the_order(prepared):
    text = export(EXPORTS["Shopify"])
    bobs = [("bob", "coffee"), ("bob", "tea"), ("bob", "tea")]
    voided = text.replace("paid", "voided", 1)
    assert prepared(voided).select("type", "choice").rows() == bobs
    assert choices(prepared(voided, status_col="")) == LOG
    pending = prepared(text.replace("paid", "pending", 1), where={"Financial Status": "paid"})
    assert pending.select("type", "choice").rows() == bobs


def test_a_guest_does_not_inherit_the_customer_of_a_receipt_with_the_same_number(prepared):
    sales = [(order if who else 2, who, *rest) for order, who, *rest in SALES]
    assert choices(prepared(export(PLAIN, sales))) == LOG


def test_guests_in_a_column_called_type_may_be_a_type(prepared, caplog):
    text = export(PLAIN.replace("{who}", "{who_or_walkin}"))
    assert "WALKIN" in prepared(text)["type"]
    assert "--guest WALKIN" in warnings(caplog)[0]
    caplog.clear()
    assert choices(prepared(text, guests="walkin")) == LOG
    assert "WALKIN" in prepared(text, guests=[""])["type"]
    assert warnings(caplog) == []


def test_columns_picked_by_hand_are_not_added_to(prepared, caplog):
    text = export("time={time}, SKU={item}, Customer ID={who}, Qty={units}, amount={total}")
    log = prepared(text, item_col="SKU")
    assert set(log["type"]) == {"all"}
    assert log["price"][0].to_list() == [4, 3, 2]  # without the quantity, prices would be wrong
    (warning,) = warnings(caplog)
    assert "--type-col 'Customer ID'" in warning
    caplog.clear()
    assert prepared(text, item_col="SKU", type_col="").equals(log)
    assert warnings(caplog) == []


def test_units_that_are_named_as_money_are_refused_with_the_right_flags(prepared):
    text = export(EXPORTS["Ta Feng"])
    with pytest.raises(DataError, match="--quantity-col AMOUNT --amount-col SALES_PRICE"):
        prepared(text, amount_col="AMOUNT")
    assert choices(prepared(text, quantity_col="AMOUNT", amount_col="SALES_PRICE", price_col="")) == LOG


def test_whole_amounts_beside_a_price_are_money(prepared):
    layout = "time={time}, type={who}, item={item}, amount={total}, price={price}"
    assert prepared(export(layout))["price"][0].to_list()[:2] == [4, 6]


def test_a_price_that_may_be_a_total_is_asked_about(prepared):
    with pytest.raises(DataError, match=r"do not show which.*--price-col SALES_PRICE"):
        prepared(export(EXPORTS["Ta Feng"].replace("AMOUNT", "QTY"), SALES[:2]))


def test_a_number_beside_the_date_may_count_periods(prepared):
    layout = "date={time:%Y-%m-%d}, time={time:%W}, type={who}, item={item}"
    assert prepared(export(layout))["time"].to_list() == [11, 11, 11, 11, 12]


def test_a_bad_cell_is_named_by_its_first_row_and_counted_by_rows(prepared):
    with pytest.raises(DataError, match=r"row 3 \(line 4\): 'time' is '1475', which is no time of day"):
        prepared(export(EXPORTS["clock in digits"]).replace("1435", "1475"))
    text = export(PLAIN).replace(",6.00", ",six")
    with pytest.raises(DataError, match=r"row 2 \(line 3\): 'amount' is 'six'.*2 such rows"):
        prepared(text)
    assert len(prepared(text, where={"basket": "4"})) == 1


def test_columns_are_not_forced_on_the_availability_table(prepared, tmp_path):
    (tmp_path / "listed.csv").write_text("SKU\ntea\ncoffee\ncocoa\n")
    header, _, rows = export(PLAIN).partition("\n")
    log = prepared(rows, columns=header.split(","), availability=tmp_path / "listed.csv")
    assert log["assortment"].to_list() == [FIRST_WEEK[0]] * 5


def test_typed_dates_and_times_of_day_are_joined():
    lines = pl.DataFrame(SALES, ["basket", "type", "at", "item", "quantity", "price"], orient="row")
    lines = lines.with_columns(date=pl.col("at").dt.date(), time=pl.col("at").dt.time())
    assert choices(mmnl_cli.prepare("transactions", lines)) == LOG


def test_a_status_of_lists_is_passed_over_unless_it_is_named():
    lines = pl.DataFrame({"time": [1], "item": ["tea"], "status": [["new"]]})
    assert len(mmnl_cli.prepare("transactions", lines)) == 1
    with pytest.raises(DataError, match="'status' holds lists"):
        mmnl_cli.prepare("transactions", lines, status_col="status")
