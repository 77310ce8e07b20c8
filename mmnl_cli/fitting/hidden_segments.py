"""Whether the types hide segments, and how many: the last stage of `auto`. `mixture_fit` fits them.

1. Where items have attributes, visitors are taken to differ in their tastes for those, unless the log speaks
   against it. A log whose offers hardly vary cannot, and then similar items compete.
2. A short fit of free offsets looks for more, on a sample that costs little beside the fit so far.
3. If that clearly helps on held-out rows, the number of segments is doubled, and their prior widened, for as
   long as each helps too. The result is fitted to the whole log.
"""

import logging
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.errors import UsageError
from mmnl_cli.fitting.estimate import Estimate, Problem
from mmnl_cli.fitting.likelihood.log_summary import LogSummary
from mmnl_cli.fitting.mixture_fit import MixtureFit, Point, Tastes, Terms
from mmnl_cli.fitting.priors import of_items
from mmnl_cli.fitting.tuning import TUNING
from mmnl_cli.model import Model
from mmnl_cli.model.metadata import SegmentFacts
from mmnl_cli.model.segments import Basis

logger = logging.getLogger(__name__)

_LOOK_SEGMENTS = 8  # one SIMD vector
_LOOK_ITERATIONS = 12  # the fewest
_LOOK_SCORES = 8  # passes that a look makes beside its iterations
_TRIAL_ITERATIONS = 30
_FINAL_ITERATIONS = (30, 300)  # the fewest and the most
# Work is counted in offers, times passes over them with segments.
_ROW = 10  # offers, that a row itself costs
_START_UP = 150e6  # which takes less time than the command needs to start
_READING = 15  # passes that take as long as reading the log does
_PLAIN_PASS = 0.25
_LOOK_SHARE = 0.08  # of the work so far
_TRIAL_SHARE = 1.0
_FINAL_SHARE = 0.45
_OFFSET_SIZE = 1.5  # the memory that an offset takes to fit, as a multiple of a factor's entry
_FEW_OFFSETS = 400_000  # which fit in the memory that reading the log has left


@dataclass(frozen=True)
class FoundSegments:
    """Segments that are worth having."""

    terms: Terms
    tastes: Floats | None  # (terms, segments) for the items' attributes
    loss: float  # on the whole log
    facts: SegmentFacts


@dataclass(frozen=True)
class _Solved:
    """A fit of segments to the whole log."""

    fit: MixtureFit
    point: Point
    gain: float | None = None  # the share by which they lower the held-out loss


def is_silent(summary: LogSummary) -> bool:
    """Return whether every row of a category had the same offers, so that none shows a second choice."""
    items = summary.counts.items
    rows = summary.category_totals(items.expected)[summary.item_categories]
    values = summary.counts.values
    return bool(np.allclose(items.offered, rows) and (values.lowest == values.highest).all())


def find_segments(problem: Problem, estimate: Estimate) -> FoundSegments | None:
    """Return the segments that were asked for, or that help."""
    solved = _solve(problem, estimate) if problem.settings.may_nest else None
    if solved is None:
        return None
    fit, point = solved.fit, solved.point
    terms = fit.terms(point)
    if not problem.summary.no_purchase:  # so that under a given rate, each segment buys about equally often
        terms = terms._replace(levels=fit.even_levels(terms))
    basis: Basis = "choices" if fit.free_deviation else "attributes"
    facts: SegmentFacts = {"basis": basis, "spread": fit.free_deviation, "gain": solved.gain}
    return FoundSegments(terms, fit.tastes.at(point) if fit.tastes else None, fit.loss(point), facts)


def _solve(problem: Problem, estimate: Estimate) -> _Solved | None:
    summary = problem.summary
    given = problem.settings.segments
    if obstacle := _obstacle(summary):
        if given and given > 1:
            raise UsageError(f"--segments cannot be fitted, since {obstacle}. Drop it.")
        return None
    if given == 1 or (not given and (estimate.by_mcmc or estimate.specific)):
        return None  # such fits have already given each type the tastes that segments would
    if not _are_affordable(problem, estimate):
        cause = f"Hidden segments for {len(summary.item_ids):,} items need more memory than the limit allows"
        if given:
            raise UsageError(f"{cause}. Raise --memory-limit, or lower --segments.")
        logger.warning("%s, so none were sought. Raise --memory-limit, or agree with --segments 1.", cause)
        return None

    search = _Search(problem, estimate)
    init = problem.init
    earlier = init.segments if init else None
    by_attributes = search.by_attributes(given or (len(earlier) if earlier else TUNING.attribute_segments))
    if is_silent(summary):
        if given and not by_attributes:
            raise UsageError(
                "--segments has nothing to go on, since the log's offers never vary. Add --item-attributes, "
                "or drop it."
            )
        return by_attributes
    is_validated = problem.likelihood.folds.held > 0
    if init and earlier and earlier.basis == "choices" and not is_validated and given in (None, len(earlier)):
        return search.continued(by_attributes, init)
    return search.measured(by_attributes, given) or by_attributes


def _obstacle(summary: LogSummary) -> str | None:
    if summary.sampled == "alternatives":
        return "the log has sampled alternatives, which only a plain logit can allow for"
    if summary.counts.largest < 2:
        return "the log never offers two items together"
    return None


def _are_affordable(problem: Problem, estimate: Estimate) -> bool:
    """Return whether the most segments that would be tried fit in the memory that the factors may take."""
    has_attributes = of_items(estimate.regressions) is not None
    most = TUNING.attribute_segments if has_attributes else TUNING.most_segments
    offsets = len(problem.summary.item_ids) * (problem.settings.segments or most)
    return offsets <= max(_FEW_OFFSETS, problem.likelihood.affordable_entries / _OFFSET_SIZE)


class _Trial(NamedTuple):
    """A fit of segments without some rows, and its loss on those."""

    loss: float
    fit: MixtureFit
    point: Point


class _Search:
    """The candidates, about a fit that has not seen the held-out rows wherever that matters."""

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        likelihood = problem.likelihood
        self._summary = summary = problem.summary
        self._estimate = estimate
        self._random = np.random.default_rng(problem.settings.seed)
        trusts = not estimate.is_overfitted(summary)
        self._whole = MixtureFit(
            likelihood, estimate.matrix, estimate.rank, estimate.intercept_ridge, trusts_factors=trusts
        )
        observed = summary.counts.offers + _ROW * summary.counts.rows
        self._pass = observed * self._whole.count_rows() / summary.counts.rows
        self._work_so_far = _START_UP + observed * _READING + self._pass * _PLAIN_PASS * likelihood.passes
        self._trial = replace(self._whole, fold=min(likelihood.folds.held, 1))
        if not trusts and estimate.by_fold:
            rank = int(np.flatnonzero(estimate.by_fold[0][0])[-1])  # the place of the types' column of ones
            self._trial = replace(self._trial, matrix=estimate.by_fold[0], rank=rank)

    def by_attributes(self, count: int) -> _Solved | None:
        """Take step 1."""
        items = of_items(self._estimate.regressions)
        if items is None:
            return None
        stride = self._stride(2 * _TRIAL_ITERATIONS * count / _LOOK_SEGMENTS, _TRIAL_SHARE)
        alike = replace(self._whole, stride=stride)
        fit = replace(alike, tastes=Tastes.draw(items, count, self._random))
        point = fit.solve(fit.start(count), _TRIAL_ITERATIONS)
        gain = alike.loss(alike.solve(alike.start(1), _LOOK_ITERATIONS)) - fit.loss(point)
        log_odds = gain - TUNING.log_spread_precision * np.square(point.log_spreads).sum() / 2
        logger.debug("Attributes: spreads of %s, at log odds of %.1f", np.exp(point.log_spreads), log_odds)
        if log_odds < -TUNING.log_odds_for_attributes:
            return None
        fit = replace(fit, stride=1)
        return _Solved(fit, fit.solve(point, _LOOK_ITERATIONS) if stride > 1 else point)

    def measured(self, base: _Solved | None, given: int | None) -> _Solved | None:
        """Take steps 2 and 3, on top of any segments by attributes."""
        trial = replace(self._trial, tastes=base.fit.tastes if base else None)
        # A glance at a very long log mostly settles it, and a proper look makes sure.
        shares = sorted({_LOOK_SHARE / self._summary.slack, _LOOK_SHARE})
        if not (given or (trial.fold and all(self._looks_promising(trial, base, one) for one in shares))):
            return None

        trial = replace(trial, stride=self._stride(6 * _TRIAL_ITERATIONS, _TRIAL_SHARE))
        without = trial.held_out_loss(self._without_free_offsets(trial, base, 1)) if trial.fold else 0
        least, trial, point = self._best_trial(trial, base, given)
        if least < without and not self._is_clear(least, without) and trial.trusts_factors:
            # A small log has more folds. Their fits start afresh, since the first has seen their rows.
            for fold in range(2, trial.likelihood.folds.held + 1):
                other = replace(trial, fold=fold)
                start = self._without_free_offsets(other.under(0), base, point.free.shape[1])
                without += other.held_out_loss(start)
                least += self._tried(other, self._shaken(start, TUNING.offsets_along_factors)).loss
        if not (given or self._is_clear(least, without)):
            return None

        fit = replace(self._whole, tastes=trial.tastes, free_deviation=trial.free_deviation)
        point = fit.solve(point, int(np.clip(self._passes(_FINAL_SHARE), *_FINAL_ITERATIONS)))
        gain = (without - least) / without if without else None
        return _Solved(fit, point, gain)

    def continued(self, base: _Solved | None, init: Model) -> _Solved:
        """Go on from the measured segments of an earlier model, under the prior that was chosen for them."""
        segments = init.segments
        assert segments is not None
        deviation = init.info["segments"].get("spread", TUNING.free_deviations[0])
        fit = (base.fit if base else self._whole).under(deviation)
        start = base.point if base else fit.start(len(segments))
        # The earlier offsets and shares are enough, since everything else is soon found again.
        offsets = init.item_offsets
        rows = init.items.find(self._summary.item_ids)
        changes = (offsets[rows] - fit.terms(start).offsets) * (rows < len(init.items))[:, None]
        shifts = changes.mean(axis=1)
        log_shares = np.vstack([segments.log_shares.intercepts, start.log_shares[1:]])
        start = start._replace(
            free=changes - shifts[:, None], shifts=start.shifts + shifts, log_shares=log_shares
        )
        return _Solved(fit, fit.solve(start, 2 * _TRIAL_ITERATIONS))

    def _looks_promising(self, trial: MixtureFit, base: _Solved | None, share: float) -> bool:
        fit = replace(trial, stride=self._stride(_LOOK_ITERATIONS + _LOOK_SCORES, share))
        iterations = int(np.clip(self._passes(share) - _LOOK_SCORES, _LOOK_ITERATIONS, _TRIAL_ITERATIONS))
        start = base.point if base else fit.start(_LOOK_SEGMENTS)
        without = fit.held_out_loss(start if base else start._replace(roots=0 * start.roots))
        fit = fit.under(TUNING.free_deviations[0])
        start = self._shaken(start, TUNING.offsets_along_factors)
        # A fit to a sample has much noise, where the types' factors may point the way with none.
        loss = min(fit.held_out_loss(start), fit.held_out_loss(fit.solve(start, iterations)))
        logger.debug("A look for segments: from %.1f to %.1f, at a stride of %d", without, loss, fit.stride)
        return self._is_clear(loss, without, TUNING.promising_share)

    def _without_free_offsets(self, trial: MixtureFit, base: _Solved | None, count: int) -> Point:
        return trial.solve(base.point if base else trial.start(count), _LOOK_ITERATIONS // 2)

    def _best_trial(self, trial: MixtureFit, base: _Solved | None, given: int | None) -> _Trial:
        """Choose the prior, and then the number of segments unless that is settled."""
        deviation, *wider = TUNING.free_deviations
        start = base.point if base else trial.start(given or _LOOK_SEGMENTS)
        best = self._tried(trial.under(deviation), self._shaken(start, TUNING.offsets_along_factors))
        for deviation in wider if trial.fold else wider[:1]:
            candidate = self._tried(trial.under(deviation), best.point)
            if candidate.loss > best.loss:
                break
            best = candidate
        if base or given:
            return best

        fewer = best
        while point := _halved(fewer.point):
            candidate = self._tried(best.fit, point)
            if candidate.loss >= fewer.loss:
                break
            fewer = candidate
        if fewer is not best:
            return fewer
        # Where these were all needed, more are likelier to help than the held-out rows can show.
        while point := self._doubled(best.point):
            candidate = self._tried(best.fit, point)
            if candidate.loss > best.loss + TUNING.least_segment_evidence:
                break
            best = candidate
        return best

    def _tried(self, fit: MixtureFit, start: Point) -> _Trial:
        point = fit.solve(start, _TRIAL_ITERATIONS)
        loss = fit.held_out_loss(point) if fit.fold else 0.0
        logger.debug("%d segments, a deviation of %g: %.1f", point.free.shape[1], fit.free_deviation, loss)
        return _Trial(loss, fit, point)

    def _is_clear(self, loss: float, without: float, share: float = 1) -> bool:
        needed = max(TUNING.least_segment_gain * without, TUNING.least_segment_evidence)
        return without - loss > share * needed

    def _passes(self, share: float) -> float:
        """Return how many passes over the whole log would take this share of the work so far."""
        return share * self._work_so_far / self._pass

    def _stride(self, passes: float, share: float) -> int:
        """Return the stride at which so many passes take this share of the work so far."""
        return math.ceil(passes / self._passes(share))

    def _shaken(self, point: Point, along_factors: float = TUNING.first_offset_deviation) -> Point:
        """Set the segments apart at random, and in the ways in which types differ, at equal mean appeal."""
        noise = TUNING.first_offset_deviation * self._random.normal(size=point.free.shape)
        if rank := self._estimate.rank:
            factors = self._estimate.factors[self._summary.item_rows]
            count = noise.shape[1]
            left, _, right = np.linalg.svd(self._random.normal(size=(rank, count)), full_matrices=False)
            offsets = (factors - factors.mean(axis=0)) @ left @ right
            noise += along_factors * offsets / (offsets.std() or 1)
        noise -= noise.mean(axis=1, keepdims=True)
        shifts = point.shifts - np.log(np.exp(noise).mean(axis=1))
        return point._replace(free=point.free + noise, shifts=shifts)

    def _doubled(self, point: Point) -> Point | None:
        """Split each segment in two, unless that would make too many."""
        if 2 * point.free.shape[1] > TUNING.most_segments:
            return None
        return self._shaken(point.regrouped(np.tile(np.eye(point.free.shape[1]), 2)))


def _halved(point: Point) -> Point | None:
    """Merge the segments that differ least (Ward 1963) until half are left, unless that would be one."""
    target = point.free.shape[1] // 2
    if target < 2:
        return None
    members = np.diag(np.exp(point.log_shares[0]))  # (old segments, new segments) the old ones' shares
    while members.shape[1] > target:
        shares = members.sum(axis=0)
        offsets = point.free @ members / shares
        distances = np.square(offsets[:, :, None] - offsets[:, None]).sum(axis=0)
        costs = distances / (1 / shares + 1 / shares[:, None])
        np.fill_diagonal(costs, np.inf)
        first, second = np.unravel_index(costs.argmin(), costs.shape)
        members[:, first] += members[:, second]
        members = np.delete(members, second, axis=1)
    shares = members.sum(axis=0)
    merged = point.regrouped(members / shares)
    merged.log_shares[0] = np.log(shares / shares.mean())
    return merged
