"""The report on a plan, which sets it beside simpler policies and adds cautions.

A plan for a whole shop, or for everybody, is compared with the present range. Any other is compared with the
best assortment for everybody alike, and with the assortments in the log.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.decisions.catalogue import Assortments
from mmnl_cli.decisions.cautions import MATERIAL_SHARE, doubtful_items
from mmnl_cli.decisions.group_plans import search_group
from mmnl_cli.decisions.market import Market, Offers
from mmnl_cli.decisions.periods import logged_visits
from mmnl_cli.decisions.plan_tables import item_labels
from mmnl_cli.decisions.plan_tally import PlanTally
from mmnl_cli.decisions.present_range import shared_range
from mmnl_cli.decisions.shop import Category, Shop
from mmnl_cli.decisions.visitors import Visitors
from mmnl_cli.messages import counted, listed
from mmnl_cli.model.features import placement_values
from mmnl_cli.model.metadata import LoggedOffers
from mmnl_cli.report.blocks import Block, Fact, Facts, Report, Text

_NAMED = 3  # of the items that are added, and of those dropped
_BEST_SELLERS = 0.01  # of the present range
_MANY_MOVED = 0.1  # of the present range's purchases
_TRADING_UP = 2.0  # times what a dropped item's sale earned
_FAR_LARGER = 1.5  # times the largest logged assortment
_FEWEST_LOGGED = 10  # observations of the plan's types in the model's sample of its log, for a baseline
_STILL_FOR_SALE = 0.9  # of logged offers, for their revenue today to be a fair comparison

_Baselines = dict[str, float | None]  # the revenue of a visit under each other policy, if it is known


def plan_report(plan: PlanTally, is_range: bool) -> Report:
    """Say what the plan has, whether it is proved the best, what it should earn, and what to beware of."""
    if not plan.visitors.shares[plan.sizes > 0].any():
        return Report([Text("Recommended nothing.")])
    blocks = _beside_present_range(plan) if is_range else _beside_simpler_policies(plan)
    return Report([*blocks, *_size_caution(plan)])


def _sizes(plan: PlanTally) -> str:
    """Write such words as `2 to 3 items`."""
    sizes = plan.sizes[plan.sizes > 0]
    largest = counted(sizes.max(), "item")
    return largest if sizes.min() == sizes.max() else f"{sizes.min():,.0f} to {largest}"


def _audience(plan: PlanTally) -> str:
    return counted(len(plan.groups), "group") if plan.groups else counted((plan.sizes > 0).sum(), "type")


def _optimality(plan: PlanTally) -> Text:
    gaps = [found.gap for _, found in plan.groups]
    if plan.types_have_gaps and not gaps:
        gaps = plan.gaps[plan.sizes > 0].tolist()
    proved = gaps.count(0)
    if plan.shop.rules.explore:
        return Text("The plan explores: it gives up some predicted revenue now, to learn what sells.")
    if not gaps:
        return Text("")  # each type's is exact
    if proved == len(gaps):
        return Text(f"{'It' if proved == 1 else 'Each'} is proved to be the best possible.")
    if len(gaps) == 1:
        return Text(f"It is not proved the best possible: the gap to an upper bound is {100 * gaps[0]:.2g}%.")
    return Text(
        f"Proved the best possible: {proved:,} of {len(gaps):,}. "
        f"The largest gap to an upper bound is {max(gaps):.2%}."
    )


def _forecast(plan: PlanTally, counted_visitors: Flags, baselines: _Baselines, of_sales: str) -> Facts | Text:
    """Give the plan's mean over some visitors, and each baseline that is known.

    `of_sales` names the measure where there are no revenues.
    """
    if not plan.shop.knows_no_purchase:
        return Text("Give --no-purchase-rate to see the chance of a purchase.")
    shares = plan.visitors.shares * counted_visitors
    planned = float(shares @ plan.revenues / shares.sum())
    period, visits = plan.shop.horizon(plan.visitors.traffic[counted_visitors])
    if period == "visit":
        measure = "revenue per visit" if plan.shop.catalogue.has_revenues else of_sales
        number_format = ".2%" if measure.startswith("chance") else ",.4f"
    else:
        measure = f"{'money' if plan.shop.catalogue.has_revenues else 'purchases'} per {period}"
        number_format = ",.2f"
    note = ""
    if plan.draws:
        low, high = plan.draws.interval_of_means(planned, plan.errors / shares.sum())
        note = f"({plan.draws.name}: {visits * low:{number_format}} to {visits * high:{number_format}})"
    facts = [Fact("these assortments", visits * planned, number_format, note)]
    for name, value in baselines.items():
        if value is not None:
            relative = f"{value / planned - 1:+z.1%}" if planned > 0 else ""
            facts.append(Fact(name, visits * value, number_format, relative))
    if period != "visit":
        facts.append(Fact("units that these assortments sell", visits * plan.units / shares.sum(), ",.1f"))
    return Facts(facts, f"Predicted {measure} (a forecast, not a measurement):")


def _size_caution(plan: PlanTally) -> Iterator[Text]:
    model = plan.shop.model
    largest_logged = model.info.get("statistics", {}).get("max_assortment_size")
    if largest_logged and plan.largest > _FAR_LARGER * largest_logged and not model.has_sampled_alternatives:
        yield Text(
            f"Caution: assortments hold up to {counted(plan.largest, 'item')}, and no logged one had more "
            f"than {largest_logged:,.0f}. Customers may not take in so many; see --max-size."
        )


# Beside the present range


def _beside_present_range(plan: PlanTally) -> Iterator[Block]:
    shop = plan.shop
    present = plan.planner.present.items
    logged_sales = np.nan_to_num(shop.of_items(shop.model.items.detail("chosen"), 0))
    earnings, is_added, is_dropped = _compared(plan)
    present_earnings = earnings if shop.knows_no_purchase else None

    whom = "for everybody" if len(plan.groups) == 1 else f"each for {_audience(plan)}"
    used = sum(plan.recommended[category.items].any() for category in shop.categories)
    where = f", in {used:,} of {counted(len(shop.categories), 'category')}" if shop.model.by_category else ""
    yield Text(f"Recommended {_sizes(plan)} {whom}{where}.")

    def counted_and_named(items: Flags, order: str, importance: Floats) -> str:
        return f"{items.sum():,}, {order} first: {_named(shop, items, importance)}" if items.any() else "none"

    added = counted_and_named(is_added, "highest earning", plan.earnings)
    dropped = counted_and_named(is_dropped, "best selling", logged_sales)
    opening = f"Against the present range of {counted(present.sum(), 'item')}, the plan"
    if len(plan.groups) > 1:
        opening += ", for at least one group,"
    yield Text(opening, [f"adds {added}", f"drops {dropped}"])
    yield _optimality(plan)

    baseline = float(present_earnings.sum()) if present_earnings is not None and present.any() else None
    everybody = np.ones(len(plan.visitors), np.bool_)
    yield _forecast(plan, everybody, {"the present range": baseline}, "purchases per visit")

    if not shop.rules.skip_doubtful:
        yield from _doubtful_caution(shop, "plan", plan.earnings, " --skip-doubtful leaves them out.")
    elif present_earnings is not None:
        yield from _doubtful_caution(shop, "present range", present_earnings.clip(min=0), "")
    if plan.groups:  # only shared shelves can lack a best seller
        yield from _best_seller_caution(plan, present, logged_sales * present)
        if present_earnings is not None and shop.catalogue.has_revenues:
            yield from _trading_up_caution(plan, present_earnings)


def _compared(plan: PlanTally) -> tuple[Floats, Flags, Flags]:
    """Return what each item earns from a visit under the present range, and if it is added, and dropped.

    That is for any one group, or else for all types together.
    """
    shop, present = plan.shop, plan.planner.present
    assignments = present.assignments(plan.visitors)
    earnings = np.zeros(len(present.items))
    added, dropped = plan.recommended & ~present.items, present.items & ~plan.recommended

    def compare(category: Category) -> None:
        items = category.items
        if plan.groups and plan.visitors.groups is None and not (added[items] | dropped[items]).any():
            same = plan.groups[0][1].assortments[category.number]
            earnings[items[same.items]] = category.weight * same.probabilities * same.revenues
            return
        market = present.on_offer(shop.market(category, plan.visitors), category, assignments)
        if shop.knows_no_purchase:
            earnings[items] = category.weight * market.demand().earnings
        if plan.groups:
            before = np.array([shared_range(market.among(rows)) for rows, _ in plan.groups])
            after = np.zeros_like(before)
            for offered, (_, found) in zip(after, plan.groups, strict=True):
                offered[found.assortments[category.number].items] = True
            added[items], dropped[items] = (after & ~before).any(axis=0), (before & ~after).any(axis=0)

    list(shop.in_each_category(compare, "Valuing the present range", plan.planner.threads))
    return earnings, added, dropped


def _named(shop: Shop, items: Flags, importance: Floats) -> str:
    names = item_labels(shop).fill_null(shop.catalogue.items)
    ranked = np.flatnonzero(items)[np.argsort(-importance[items], kind="stable")]
    return listed(names.gather(ranked), _NAMED)


def _doubtful_caution(shop: Shop, whose: str, earnings: Floats, fix: str) -> Iterator[Text]:
    doubtful = doubtful_items(shop.model, shop.catalogue) & (earnings > 0)
    if earnings[doubtful].sum() > MATERIAL_SHARE * earnings.sum():
        yield Text(
            f"Caution: {earnings[doubtful].sum() / earnings.sum():.0%} of the {whose}'s forecast is from "
            f"{counted(doubtful.sum(), 'item')} with few sales or no recent one, which a model tends to "
            f"overrate.{fix}"
        )


def _best_seller_caution(plan: PlanTally, present: Flags, sales: Floats) -> Iterator[Text]:
    if not sales.any():
        return
    shop = plan.shop
    best_sellers = present & (sales >= np.quantile(sales[present], 1 - _BEST_SELLERS))
    dropped = best_sellers & ~plan.recommended & ~shop.catalogue.named(shop.rules.exclude)
    if dropped.any():
        yield Text(
            f"Caution: the plan drops {counted(dropped.sum(), 'best seller')}, with "
            f"{sales[dropped].sum() / sales.sum():.0%} of the present range's sales: "
            f"{_named(shop, dropped, sales)}. The model cannot see that an item brings customers in; "
            "--include or --keep-best-sellers keeps it."
        )


def _trading_up_caution(plan: PlanTally, present_earnings: Floats) -> Iterator[Text]:
    """Say so if the plan counts on many buyers of dropped items to take ones that earn several times more."""
    of_sale = plan.shop.catalogue.revenues[: len(present_earnings)]
    earns = of_sale > 0
    changes = (plan.earnings - present_earnings)[earns]
    purchases = changes / of_sale[earns]
    lost, won = purchases < 0, purchases > 0
    moved = -purchases[lost].sum() / (present_earnings[earns] / of_sale[earns]).sum().clip(min=1e-300)
    if moved < _MANY_MOVED or not won.any():
        return
    before, after = (changes[side].sum() / purchases[side].sum() for side in (lost, won))
    if after > _TRADING_UP * before:
        yield Text(
            f"Caution: the plan takes away {moved:.0%} of today's purchases, which earn {before:,.2f} each, "
            f"and counts on {purchases[won].sum() / -purchases[lost].sum():.0%} of those buyers to take "
            f"items that earn {after:,.2f}. If those are larger packs, few will: make them a category of "
            "their own, or try it in a few stores."
        )


# Beside one assortment for everybody, and those in the log


def _beside_simpler_policies(plan: PlanTally) -> Iterator[Block]:
    is_served = (plan.sizes > 0) & (plan.visitors.shares > 0)
    baselines = _simpler_policies(plan, is_served) if plan.shop.knows_no_purchase else {}
    yield Text(f"Recommended {_sizes(plan)} each for {_audience(plan)}.")
    yield _optimality(plan)
    yield _forecast(plan, is_served, baselines, "chance of a purchase")


def _simpler_policies(plan: PlanTally, is_served: Flags) -> _Baselines:
    [category] = plan.shop.categories
    market = plan.shop.market(category, plan.visitors)
    revenues = plan.revenues.copy()
    for rows, found in plan.groups:
        revenues[rows] = market.among(rows).offering(found.assortments[0].items).demand().expected_revenues
    shares = plan.visitors.shares[is_served]
    served = market.among(np.flatnonzero(is_served), shares / shares.sum())
    alike = search_group(served, category, bounded=False) if len(served) > 1 else None
    ratio = _logged_over_planned(plan.shop, served.visitors, revenues[is_served])
    planned = float(served.visitors.shares @ plan.revenues[is_served])
    return {
        "best found for everybody alike": None if alike is None else alike.expected_revenue,
        "logged assortments": None if ratio is None else ratio * planned,
    }


def _logged_over_planned(shop: Shop, visitors: Visitors, revenues: Floats) -> float | None:
    """Divide what the logged assortments would earn today by what the plan earns from those visits.

    The model has only a sample of the log. Which types happen to be in it cancels out of this ratio.
    """
    model = shop.model
    if model.logged is None or model.has_sampled_alternatives:
        return None
    # A type that is in several groups has several assortments, and counts with their mean.
    types, which = np.unique(visitors.in_model, return_inverse=True)
    shares = np.bincount(which, visitors.shares)
    planned = np.bincount(which, visitors.shares * revenues) / shares

    in_plan = np.isin(model.types.find(model.logged.types), types)
    if in_plan.sum() < _FEWEST_LOGGED:
        return None
    logged = model.logged.filter(in_plan)
    [category] = shop.categories
    market = shop.market(category, Visitors.of(model, shop.catalogue, logged.types))
    offers = _logged_offers_today(market, category, logged)
    if offers is None:
        return None

    # Reweight the observations, so that each type counts as it does in the plan's own figure.
    logged_types = market.visitors.in_model
    rows = np.searchsorted(types, logged_types)
    weights = _visits_behind(market, logged) * shares[rows] / logged_visits(model)[logged_types]
    planned_total = weights @ planned[rows]
    if planned_total <= 0:
        return None
    return float(weights @ market.sales(offers).expected_revenues / planned_total)


def _logged_offers_today(market: Market, category: Category, logged: LoggedOffers) -> Offers | None:
    """Put the logged assortments on the catalogue's terms, with their items placed where they were.

    Items that are excluded or no longer for sale are taken off. If that is many of them, the result is None.
    """
    items = market.catalogue.find_items(logged.items)
    is_listed = items < len(market.catalogue.items)
    items[~is_listed] = 0  # any listed item will do, since these offers are dropped below
    offers = market.terms(Assortments(logged.offsets, items))
    is_placement = market.model.features.ids.is_in(list(placement_values(market.model))).to_numpy()
    offers.feature_values[is_placement] = logged.features[is_placement]
    has_terms = ~np.isnan(offers.revenues) & ~np.isnan(offers.feature_values).any(axis=0)
    for_sale = is_listed & category.allowed[items] & has_terms
    if np.average(for_sale, weights=logged.weights[offers.assortments.rows]) < _STILL_FOR_SALE:
        return None
    return offers.filter(for_sale)


def _visits_behind(market: Market, logged: LoggedOffers) -> Floats:
    """Return the number of visits that each logged observation stands for.

    In a log of purchases alone that is 1 / P(purchase) for each, at the prices of the day: the weaker an
    assortment was, the more of its visits went unlogged.
    """
    if market.model.no_purchase:
        return logged.weights
    as_logged = replace(market, item_rows=market.model.items.find(logged.items))  # each offer as an item
    assortments = Assortments(logged.offsets, np.arange(len(logged.items)))
    purchases = as_logged.sales(Offers(assortments, np.ones(len(logged.items)), logged.features))
    return logged.weights / purchases.expected_revenues
