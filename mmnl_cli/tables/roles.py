"""Finding the column that has a role, such as the item or the time, by its header and its values.

`ROLES` lists what other software calls each role, and `vendors.VENDORS` the exports whose headers mean
something else than usual. `find_column` is the resolver. A caller that has further evidence, such as a
model's ids, chooses among `sure_columns` and `possible_columns` itself.
"""

import functools
import logging
import re
import shlex
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import polars as pl

from mmnl_cli.errors import MissingColumn
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.scalar_cells import (
    BadCell,
    are_whole_numbers,
    as_text,
    flags_or_null,
    is_missing,
    is_text,
    looks_like_numbers,
    trimmed,
)
from mmnl_cli.tables.table import Table
from mmnl_cli.tables.time_cells import looks_like_clock_times, looks_like_times
from mmnl_cli.tables.vendors import VENDORS, Vendor

logger = logging.getLogger(__name__)

Values = Literal["ids", "numbers", "times", "clock times", "flags", "anything"]

NO_COLUMN = ""  # the name with which the user says that no column has the role
COSTS = ("cost", "unit cost", "line cost")  # the roles of what the shop paid

_SAMPLE = 1000  # values of a column that are checked against its role
_UNIT = re.compile(
    r"""(?x) \s* (?: \( [^()]* \) | \[ [^\[\]]* \]                      # Price ($), Weight [kg]
                   | [$€£¥₹]                                            # Price €
                   | [\s_] (?i: (?:in[\s_])? (?:usd|eur|gbp|cad|aud|chf|jpy|inr|cents|pence) )
                 ) \s* $"""
)
_PUNCTUATION = re.compile(r"[.:/'’?]")

_KEY_SUFFIXES = ("id", "uuid", "guid", "key", "sk", "no", "nbr", "num", "number")


@dataclass(frozen=True)
class Role:
    """What a column can be for. Its names are separated by spaces, likeliest first, and are `bare_key`s."""

    values: Values
    sure: str  # names that mean nothing else
    possible: str = ""  # names that may well mean something else


def _keys_of(things: str) -> str:
    """Return the names that databases give to the keys of these things, such as CUST_NBR or ProductKey."""
    return " ".join(thing + suffix for thing in things.split() for suffix in _KEY_SUFFIXES)


ROLES: dict[str, Role] = {
    "type": Role(
        "ids",
        "type customeruniqueid "
        "customerid customerno customernumber customercode custid householdid householdkey userid "
        "memberid membernumber loyaltyid loyaltycard loyaltynumber cardid shopperid buyerid respondentid "
        "respid sysrespnum respnum personid panelistid customer household user member shopper respondent "
        "customeremail buyeremail email emailbilling billingemail userpseudoid anonymousid domainuserid "
        f"visitorid clientid {_keys_of('customer cust user member')} contactemail kundennummer",
        "card cardnumber cardno customername buyername person individual responseid segment client buyer id "
        "unitid subject decisionmaker",
    ),
    "item": Role(
        "ids",
        "item itemid productid sku lineitemsku itemsku productsku variantsku skuid stockcode productcode "
        "itemcode itemno itemnumber articleid articleno articlenumber upc ean gtin barcode plu asin alt "
        "altid alternative product article lineitemname itemname productname producttitle "
        f"{_keys_of('product prod item article sku')} menuitem orderlinesproduct artikelnummer "
        "variantid variationid listingid",
        "concept option brand description title productids conceptid altnumber",
    ),
    "sku": Role(  # those of an item's names that tell its variants apart
        "ids", "sku lineitemsku itemsku productsku variantsku skuid variantid variationid"
    ),
    "variant": Role(
        "ids",
        "variant variantname varianttitle itemvariant productvariant variation variations variationname "
        "itemvariation productvariation pricepointname",
        "size",
    ),
    "item name": Role(
        "ids",
        "productname itemname lineitemname producttitle itemtitle articlename productdescription "
        "itemdescription productdesc itemdesc product article description title name bezeichnung "
        "menuitem item",
    ),
    "case": Role(
        "ids",
        "case caseid chid obsid obs observation observationid situation choicesituation choiceset task "
        "taskid impressionid requestid searchid srchid obsnum choiceid tasknumber tasknum",
        "question set scenario session sessionid ques qid questionid setid choicetask gid str marketids "
        "marketid market cdid",
    ),
    "chosen": Role(
        "anything", "chosen choice selected ischosen isselected clicked bought purchased", "response click"
    ),
    "choice": Role("ids", "choice chosen selected chosenitem selecteditem", "response answer depvar"),
    "answer": Role(  # what a long table may call its chosen column; only for advice
        "anything", "y res answer picked depvar share shares marketshare buyers"
    ),
    "no purchase": Role(  # marks the row of "none of these"
        "flags",
        "none noneofthese noneofthem noneoftheabove noneoption neither nothing nopurchase nobuy nochoice "
        "optout outside outsidegood outsideoption isnone",
    ),
    "assortment": Role("anything", "assortment choiceset offerset offered", "offers items alternatives"),
    "weight": Role("numbers", "weight sampleweight surveyweight caseweight", "weights wgt wt"),
    "store": Role(
        "ids",
        "store storeid storeno storenumber storecode storename shopid shop branchid branch outletid outlet "
        f"locationid locationname poslocationname {_keys_of('store shop branch')} filiale",
        "location site",
    ),
    "basket": Role(
        "ids",
        "basket basketid receiptid receiptno receiptnumber receipt orderid orderno ordernumber ordername "
        "amazonorderid incrementid transactionid transactionno transactionnumber invoiceno invoicenumber "
        "invoiceid invoice saleid ticketid ticketnumber billno order transaction "
        f"{_keys_of('salesorder order receipt transaction trans txn')} orderreference bonnr",
    ),
    "category": Role(
        "ids",
        "category productcategory itemcategory categoryname categoryid producttype productsubclass "
        "subcategory subclass productgroup commoditydesc department productcategoryname "
        "departmentname dept deptname",
    ),
    "time": Role(
        "times",
        "time timestamp datetime transactiontimestamp transactiondatetime transactiontime eventtimestamp "
        "eventtime derivedtstamp collectortstamp ordertime date transactiondate transactiondt orderdate "
        "invoicedate purchasedate saledate salesdate receiptdate businessdate eventdate createdat orderedat "
        "datecreated day soldat purchasedat placedat ordertimestamp orderdatetime orderts transactionts "
        "transdate transdt txndate orderdt orderdatekey datekey lineitemdate datum "
        "orderpurchasetimestamp",
        "paidat week weekno period month",
    ),
    "clock": Role(
        "clock times",
        "time timeofday transtime transactiontime saletime ordertime receipttime transtm uhrzeit",
    ),
    "quantity": Role(
        "numbers",
        "quantity qty lineitemquantity itemquantity productquantity quantityordered qtyordered "
        "quantitypurchased quantitysold qtysold orderquantity orderqty salesquantity salesqty unitssold "
        "netquantity netitemssold units itemqty lineqty linequantity orderlinesquantity menge",
        "count pieces pcs noofitems numberofitems itemcount",
    ),
    "units": Role(  # sold in a period
        "numbers", "units unitssold unitsales salesunits totalunits sold move salesvolume volume", "sales"
    ),
    "takings": Role("numbers", "revenue takings turnover spend dollars dollarsales totalsales umsatz"),
    "period": Role(
        "anything",
        "week weekstart weekstarting weekstartdate weekbeginning weekcommencing weekof weekend weekending "
        "weekenddate weekendingdate weekdate weekno weeknumber weeknum weekid yearweek isoweek fiscalweek wk "
        "wmyrwk date day month yearmonth monthstart monthend period periodstart periodend woche monat datum",
    ),
    "year": Role("numbers", "year isoyear fiscalyear yr jahr"),
    "footfall": Role("numbers", "visits footfall traffic storevisits customercount custcount"),
    "promotion": Role(
        "ids",
        "display deal promo promotion onpromo onpromotion promoflag ispromo promotype promotiontype feature "
        "feat featured advert ad mailer flyer leaflet displaylocation mailerlocation ondisplay endcap",
    ),
    "amount": Role(  # paid for a whole line
        "numbers",
        "amount linetotal lineamount rowtotal lineitemtotal itemtotal netsales salesvalue salesamount "
        "netamount extendedprice itemrevenue sales grosssales salesamt lineamt netamt",
        "subtotal total totalprice totalamount revenue value netprice grossprice",
    ),
    "price": Role(  # of one unit
        "numbers",
        "price unitprice priceperunit priceeach lineitemprice itemprice productprice salesprice saleprice "
        "sellingprice retailprice itemcost "  # an item's "cost" in WooCommerce is to the customer
        "variantprice orderlinesunitprice einzelpreis shelfprice sellprice avgprice averageprice",
        "listprice regularprice",
    ),
    "discount": Role(
        "numbers",
        "lineitemdiscount linediscount itemdiscount linediscountamount itemdiscountamount discountamount "
        "discountamt discountvalue totaldiscount unitdiscount discount discounts discnt discountrate "
        "discountpercent discountpercentage discountpct discount% rabatt",
    ),
    "order discount": Role("numbers", "orderdiscount orderdiscountamount basketdiscount"),
    "cancelled units": Role("numbers", "qtycanceled qtycancelled quantitycanceled quantitycancelled"),
    "cost": Role("numbers", "cost unitcost costprice costperitem costofgoods cogs"),
    "unit cost": Role(
        "numbers",
        "unitcost costperunit costperitem costeach costprice unitcostprice purchaseprice standardcost",
    ),
    "line cost": Role(
        "numbers", "linecost totalcost costtotal extendedcost costamount cogs costofgoods costofgoodssold"
    ),
    "order lines": Role("anything", "lineitems orderlines orderitems lines items products"),
    "revenue": Role(
        "numbers", "revenue unitrevenue margin unitmargin profit unitprofit grossmargin grossprofit"
    ),
    "stock": Role(
        "numbers",
        "stock stocklevel stockquantity stockqty stockonhand qtyonhand quantityonhand onhand unitsinstock "
        "inventory inventoryquantity inventoryqty variantinventoryqty quantityavailable availablequantity "
        "qtyavailable currentquantity soh qoh afnfulfillablequantity quantity qty units",
    ),
    "stock status": Role("ids", "stockstatus inventorystatus isinstock"),
    "out of stock": Role("flags", "outofstock soldout unavailable discontinued"),
    "label": Role("ids", "name itemname productname label title description productdescription"),
    "visits": Role("numbers", "visits share shareofvisits traffic footfall"),
    "group": Role("ids", "group groupid groupname", "segment cluster region"),
    "available": Role("flags", "available availability isavailable avail av instock"),
    "status": Role(  # of a line, which may be void or a return
        "ids",
        "status orderstatus financialstatus itemstatus linestatus transactionstatus salestatus void voided "
        "isvoid isvoided voidflag cancelled canceled iscancelled cancelledat canceledat voidflg voidind "
        "voidedat iscanceled storno isreturn isrefund transactiontype transtype txntype receipttype linetype "
        "saletype documenttype itemtype lineitemtype orderitemtype itemizationtype istest isdraft",
    ),
    "start": Role("times", "start from startdate validfrom firstday startweek promostart datefrom"),
    "end": Role("times", "end to until enddate validto lastday endweek promoend dateto"),
    "rank": Role("numbers", "rank ranking"),
    "event": Role("ids", "event eventname eventtype seaction action actiontype"),
    "position": Role("numbers", "position itemlistindex listposition slot", "index pos rank"),
    "session": Role("ids", "session sessionid gasessionid domainsessionid usersession visitid"),
    # Trackers' names, which count only in a stream of events.
    "visitor": Role("ids", "uid visitor distinctid deviceid"),
    "page view": Role("ids", "pageviewid pageid viewid displayid slateid queryid"),
    "list id": Role("ids", "itemlistid listid"),
    "list name": Role("ids", "itemlistname listname"),
    "content": Role("ids", "adid newsid contentid listingid selabel"),
    "shown items": Role(
        "anything",
        "impressions assortment items itemids products productids skus slate shown shownitems itemsshown "
        "itemlist results recommendations",
    ),
    "clicked items": Role("anything", "reference clickeditem clickeditems click clicks labels"),
}


def find_column(
    table: Table,
    role: str,
    named: str | None = None,
    *,
    required: bool = False,
    taken: Collection[str | None] = (),
    flag: str | None = None,
    assume: bool = True,
) -> str | None:
    """Return the name of the table's column that has the role, or None if none has.

    It is the first of these: the column that the user named; the one that the vendor's layout gives; the one
    called as the role is; one with a sure name and fitting values. A column that only may have the role gets
    a warning, or an error if the role is required, with the flag that would name it.

    Args:
        table: Read whole, or with the role's `usual_names` expected.
        role: A key of `ROLES`.
        named: The flag's value. `NO_COLUMN` says that there is none.
        required: Whether to raise DataError rather than return None.
        taken: Columns that have other uses.
        flag: The flag that names the column, if it is not --ROLE-col. Empty if there is no such flag.
        assume: False to treat even the sure names as only possible.
    """
    flag = f"--{role}-col" if flag is None else flag
    if named == NO_COLUMN and not required:
        return None
    if named is not None:
        table.column(named, flag=flag)
        return named
    of_vendor = vendor_columns(table, role, taken)
    if own_columns(table, role, taken) and not of_vendor:
        return role
    sure = sure_columns(table, role, taken)
    if sure and (assume or of_vendor):
        return report_column(sure[0], role, None if flag else table)
    possible = next(iter(sure or possible_columns(table, role, taken)), None)
    if required and possible and flag:
        raise MissingColumn(
            f"{table.name} has no column '{role}'. {table.list_columns()} It may be '{possible}'.",
            flags=[flag, possible],
        )
    if required and table.has(role):
        return role  # it has another use too, but nothing else would do
    if required:
        raise MissingColumn(table.no_such_column(role, flag))
    if possible:
        warn_of_unused(table, possible, role, flag)
    return None


def own_columns(table: Table, role: str, taken: Collection[str | None] = ()) -> list[str]:
    """Return the columns that are called as the role is, whatever their values."""
    return [column for column in _free_columns(table, taken) if name_key(column) == name_key(role)]


def sure_columns(table: Table, role: str, taken: Collection[str | None] = ()) -> list[str]:
    """Return the columns whose names mean the role and whose values fit it, likeliest first."""
    by_name = _fitting_columns(table, ROLES[role].values, sure_names(role), taken)
    return list(dict.fromkeys([*vendor_columns(table, role, taken), *by_name]))


def possible_columns(table: Table, role: str, taken: Collection[str | None] = ()) -> list[str]:
    """Return the columns whose values fit the role, but whose names may mean something else."""
    return _fitting_columns(table, ROLES[role].values, ROLES[role].possible.split(), taken)


def candidate_columns(table: Table, *roles: str, taken: Collection[str | None] = ()) -> list[str]:
    """Return the sure columns of any of the roles, and then the possible ones."""
    sure = [column for role in roles for column in sure_columns(table, role, taken)]
    possible = [column for role in roles for column in possible_columns(table, role, taken)]
    return list(dict.fromkeys([*sure, *possible]))


def report_column(column: str, role: str, side_table: Table | None = None) -> str:
    """Say in the summary what a column was taken for, and return it. A side table is named too."""
    if side_table is None:
        logger.info("Took '%s' for the %s.", column, role)
    else:
        logger.info("%s: took '%s' for the %s.", side_table.name, column, role)
    return column


def warn_of_unused(table: Table, column: str, role: str, flag: str) -> None:
    """Warn that a column which may have the role is not used, and say how to use or dismiss it."""
    fix = f"If it is, rename it to '{role}'."
    if flag:
        fix = f"If it is, add {flag} {shlex.quote(column)}; if not, add {flag} ''."
    logger.warning("%s: '%s' is not used, but may be the %s. %s", table.name, column, role, fix)


def vendor_of(columns: Iterable[str]) -> Vendor:
    """Return the layout that a table with these headers has, or else one that says nothing."""
    keys = set(map(_plain_key, columns))
    for vendor in VENDORS.values():
        if len(keys.intersection(map(_plain_key, vendor.identifying_headers))) > 1:
            return vendor
    return Vendor()


def vendor_columns(table: Table, role: str, taken: Collection[str | None] = ()) -> list[str]:
    """Return the column to which the layout of the table's vendor gives the role, unless it is empty."""
    return _fitting_columns(table, "ids", _vendor_names(table.columns_found, role), taken)


def _vendor_names(columns: Sequence[str], role: str) -> list[str]:
    header = vendor_of(columns).columns.get(role)
    return [_plain_key(header)] if header else []


def _fitting_columns(
    table: Table, values: Values, names: list[str], taken: Collection[str | None]
) -> list[str]:
    called = columns_called(_free_columns(table, taken), names) if names else []
    # A column that cannot be read keeps its place, so that its fault is reported.
    return [column for column in called if column in table.faults or holds(table.frame[column], values)]


def _free_columns(table: Table, taken: Collection[str | None]) -> list[str]:
    used = {name_key(name) for name in (*taken, *vendor_of(table.columns_found).misleading) if name}
    return [column for column in table.frame.columns if name_key(column) not in used]


# Headers


def sure_names(*roles: str) -> list[str]:
    """Return the names that mean one of these roles and nothing else, likeliest first."""
    return [name for role in roles for name in ROLES[role].sure.split()]


def usual_names(*roles: str) -> list[str]:
    """Return all the names of these roles, for the reader to `expect`."""
    return [name for role in roles for name in f"{ROLES[role].sure} {ROLES[role].possible}".split()]


def columns_called(columns: Iterable[str], names: Iterable[str]) -> list[str]:
    """Return the columns that have one of the names, in the order of the names."""
    keys = {column: (_plain_key(column), bare_key(column)) for column in columns}
    ranked = sorted(keys, key=lambda column: len(set(keys[column])))  # price before price_in_usd
    found = [column for name in names for column in ranked if name in keys[column]]
    return list(dict.fromkeys(found))


def guess_column(columns: Sequence[str], role: str) -> str | None:
    """Return the column whose name alone best suggests the role, or None. This is only for advice."""
    return next(iter(columns_called(columns, _vendor_names(columns, role) + usual_names(role))), None)


def bare_key(name: str) -> str:
    """Return a header without case, spacing, punctuation or unit: `Price ($)` is `price`."""
    return _plain_key(_UNIT.sub("", name))


@functools.lru_cache(1024)
def _plain_key(name: str) -> str:
    spelled_out = name.replace("#", "no").replace("(", "").replace(")", "")
    return name_key(_PUNCTUATION.sub("", spelled_out))


# Values


def holds(column: pl.Series, values: Values) -> bool:
    """Say whether the column's first values are of this kind. An empty column holds nothing.

    A few bad numbers or times do not change what the column is for, and are reported when it is read.
    """
    sample = column.drop_nulls().head(_SAMPLE)
    if sample.dtype.is_nested() or values == "anything":
        return len(sample) > 0 and values in ("ids", "anything")
    try:
        text = trimmed(sample).drop_nulls()
    except BadCell:
        return False
    if values == "ids":
        return len(text) > 0
    text = text.filter(~is_missing(text))
    if text.is_empty():
        return False
    if values == "flags":
        return not flags_or_null(text).has_nulls()
    if values == "times":
        return looks_like_times(text)
    return looks_like_numbers(text) if values == "numbers" else looks_like_clock_times(text)


# Tables beside a model, whose ids are further evidence


def item_column(table: Table, items: pl.Series) -> str:
    """Return a side table's column of items. Of several, such as SKU and Product, it has most of `items`."""
    if table.has("item"):
        return "item"
    candidates = candidate_columns(table, "item") or _columns_of_ids(table, items)
    if not candidates:
        table.column("item")
    return report_column(max(candidates, key=lambda name: _count_ids(table, name, items)), "item", table)


def type_column(table: Table, types: pl.Series, taken: Collection[str | None]) -> str | None:
    """Return a side table's column that has the model's `types`, if there is one.

    A column of stores counts only if the types are those stores. If they are not it gets a warning, as does a
    column of the types under a name that does not suggest them.
    """
    if table.has("type"):
        return "type"
    customers = sure_columns(table, "type", taken)
    by_values = [name for name in _columns_of_ids(table, types) if name not in taken]
    candidates = [name for name in customers if _count_ids(table, name, types)] or [
        name
        for name in candidate_columns(table, "type", "store", "group", taken=taken)
        # Stores 1 to 3 are no list of customers 1 to 900.
        if name in by_values or 2 * _count_ids(table, name, types) > len(types)
    ]
    if candidates:
        return report_column(max(candidates, key=lambda name: _count_ids(table, name, types)), "type", table)

    by_name = [*customers, *sure_columns(table, "store", taken)]
    if unused := by_values or [name for name in by_name if table.column(name).n_unique() > 1]:
        logger.warning(
            "%s: '%s' is not used, so each row holds for every type. If it has the model's types, such as "
            "'%s', rename it to 'type'. If not, remove it.",
            *[table.name, unused[0], types[0]],
        )
    return None


def _columns_of_ids(table: Table, ids: pl.Series) -> list[str]:
    """Return the columns whose values are mostly among the ids, and are words: numbers agree by chance."""
    found = []
    for column in filter(is_text, table.frame):
        values = _distinct_text(column)
        has_words = values.cast(pl.Float64, strict=False).has_nulls()
        if has_words and 2 * values.is_in(ids.implode()).sum() >= len(values):
            found.append(column.name)
    return found


def _count_ids(table: Table, name: str, ids: pl.Series) -> int:
    """Count the ids that the column has."""
    return int(_distinct_text(table.frame[name]).is_in(ids.implode()).sum())


def _distinct_text(column: pl.Series) -> pl.Series:
    """Return a column's distinct values as text, without checking them as ids are."""
    if column.dtype.is_nested():
        return pl.Series(dtype=pl.String)
    text = as_text(column.unique().drop_nulls()).str.strip_chars()
    return text.str.strip_suffix(".0") if are_whole_numbers(text) else text
