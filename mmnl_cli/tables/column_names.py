"""The names that other software gives to the columns that we look for. `columns.find_column` uses them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from mmnl_cli.tables.header import name_key

Values = Literal["ids", "numbers", "times", "clock times", "flags", "anything"]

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
    """What a column can be for. Names are parted by spaces, likeliest first, and spelled as by `bare_key`."""

    values: Values
    sure: str  # names that mean nothing else
    possible: str = ""  # names that may well mean something else


def _keys_of(things: str) -> str:
    """The names that databases give to the keys of these things, such as CUST_NBR or ProductKey."""
    return " ".join(thing + suffix for thing in things.split() for suffix in _KEY_SUFFIXES)


ROLES: dict[str, Role] = {
    "type": Role(
        "ids",
        "type customerid customerno customernumber customercode custid householdid householdkey userid "
        "memberid membernumber loyaltyid loyaltycard loyaltynumber cardid shopperid buyerid respondentid "
        "respid sysrespnum respnum personid panelistid customer household user member shopper respondent "
        "customeremail buyeremail email emailbilling billingemail userpseudoid anonymousid domainuserid "
        f"visitorid clientid {_keys_of('customer cust user member')} contactemail kundennummer",
        "card cardnumber cardno customername buyername person individual responseid segment client buyer id",
    ),
    "item": Role(
        "ids",
        "item itemid productid sku lineitemsku itemsku productsku variantsku skuid stockcode productcode "
        "itemcode itemno itemnumber articleid articleno articlenumber upc ean gtin barcode plu asin alt "
        "altid alternative product article lineitemname itemname productname producttitle "
        f"{_keys_of('product prod item article sku')} menuitem orderlinesproduct artikelnummer",
        "concept option brand description title",
    ),
    "item name": Role(
        "ids",
        "productname itemname lineitemname producttitle itemtitle articlename productdescription "
        "itemdescription productdesc itemdesc product article description title name bezeichnung",
    ),
    "case": Role(
        "ids",
        "case caseid chid obsid obs observation observationid situation choicesituation choiceset task "
        "taskid impressionid requestid searchid srchid",
        "question set scenario session sessionid",
    ),
    "chosen": Role(
        "anything", "chosen choice selected ischosen isselected clicked bought purchased", "response click"
    ),
    "choice": Role("ids", "choice chosen selected chosenitem selecteditem", "response answer depvar"),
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
        "subcategory subclass productgroup commoditydesc department",
    ),
    "time": Role(
        "times",
        "time timestamp datetime transactiontimestamp transactiondatetime transactiontime eventtimestamp "
        "eventtime derivedtstamp collectortstamp ordertime date transactiondate transactiondt orderdate "
        "invoicedate purchasedate saledate salesdate receiptdate businessdate eventdate createdat orderedat "
        "datecreated day soldat purchasedat placedat ordertimestamp orderdatetime orderts transactionts "
        "transdate transdt txndate orderdt orderdatekey datekey lineitemdate datum",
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
        "variantprice orderlinesunitprice einzelpreis",
        "listprice regularprice",
    ),
    "cost": Role("numbers", "cost unitcost costprice costperitem costofgoods cogs"),
    "revenue": Role(
        "numbers", "revenue unitrevenue margin unitmargin profit unitprofit grossmargin grossprofit"
    ),
    "stock": Role(
        "numbers",
        "stock stocklevel stockquantity stockqty stockonhand qtyonhand quantityonhand onhand unitsinstock "
        "inventory inventoryquantity inventoryqty variantinventoryqty quantityavailable availablequantity "
        "qtyavailable currentquantity soh qoh afnfulfillablequantity quantity qty units",
    ),
    "group": Role("ids", "group groupid groupname", "segment cluster region"),
    "available": Role("flags", "available availability isavailable avail av instock"),
    "status": Role(  # of a line, which may be void or a return
        "ids",
        "status orderstatus financialstatus itemstatus linestatus transactionstatus salestatus void voided "
        "isvoid isvoided voidflag cancelled canceled iscancelled cancelledat canceledat voidflg voidind "
        "voidedat iscanceled storno isreturn isrefund transactiontype transtype txntype receipttype linetype "
        "saletype documenttype",
    ),
    "rank": Role("numbers", "rank ranking"),
    "event": Role("ids", "event eventname eventtype seaction action"),
    "position": Role("numbers", "position itemlistindex listposition slot", "index pos rank"),
    "session": Role("ids", "session sessionid gasessionid domainsessionid usersession visitid"),
}


def bare_key(name: str) -> str:
    """A name as `name_key` gives it, but also without its unit or punctuation: `Price ($)` is `price`."""
    return _plain_key(_UNIT.sub("", name))


def usual_names(*roles: str) -> list[str]:
    """All the names of these roles, to `expect` when reading a table."""
    return [name for role in roles for name in f"{ROLES[role].sure} {ROLES[role].possible}".split()]


def columns_called(columns: Iterable[str], names: Iterable[str]) -> list[str]:
    """The columns that have one of the names, in the order of the names."""
    keys = {column: (_plain_key(column), bare_key(column)) for column in columns}
    found = [column for name in names for column in keys if name in keys[column]]
    return list(dict.fromkeys(found))


def guess_column(columns: Sequence[str], role: str) -> str | None:
    """The column whose name alone best suggests the role, or None. Such a guess is only for advice."""
    return next(iter(columns_called(columns, usual_names(role))), None)


def _plain_key(name: str) -> str:
    spelled_out = name.replace("#", "no").replace("(", "").replace(")", "")
    return name_key(_PUNCTUATION.sub("", spelled_out))
