"""When the chain is worth running, and for how long."""

from dataclasses import replace

from mmnl_cli.fitting.estimators.attributes.regression import of_items, of_types
from mmnl_cli.fitting.estimators.auto.posterior import Posterior
from mmnl_cli.fitting.estimators.factors import Estimate
from mmnl_cli.fitting.estimators.mcmc.chain import Chain, Epoch, part_worth_count
from mmnl_cli.fitting.estimators.mcmc.folding import folded
from mmnl_cli.fitting.estimators.problem import Problem
from mmnl_cli.fitting.solvers import Solution
from mmnl_cli.messages import report_progress

# The chain takes about a thousand passes, and gives each type every part-worth.
_MOST_OFFERS = 1_000_000
_MOST_PART_WORTHS = 127  # of one type
_MOST_TYPE_TERMS = 300
_MOST_IN_ALL = 1_000_000  # types × part-worths
_WELL_KNOWN = 10  # observations of a type for each part-worth, from which its posterior is all but normal
_MOST_OWN_SHARE = 0.75  # of the items' factors, of which the chain has no own parts
_SLIGHT_OWN_SHARE = 0.05

_BURN_IN = 8  # epochs
_TRIAL = 6
_FINAL = 24


def is_promising(problem: Problem, start: Estimate) -> bool:
    """Whether attributes explain much of the tastes, types are little known, and the chain is affordable."""
    summary = problem.summary
    items = of_items(start.regressions)
    types = of_types(start.regressions)
    if items is None or items.own_share > _MOST_OWN_SHARE or problem.settings.rank:
        return False
    count = part_worth_count(summary, len(items.encoding))
    in_all = count * len(summary.type_ids)
    return (
        summary.observations < _WELL_KNOWN * in_all
        and summary.counts.offers <= _MOST_OFFERS
        and count <= min(_MOST_PART_WORTHS, problem.likelihood.affordable_rank)
        and in_all <= _MOST_IN_ALL
        and (types is None or len(types.encoding) <= _MOST_TYPE_TERMS)
    )


def would_drop_own_parts(start: Estimate) -> bool:
    """Whether the chain would drop a part of the items' factors that may matter."""
    items = of_items(start.regressions)
    return items is None or items.own_share > _SLIGHT_OWN_SHARE


def burnt_in(problem: Problem, start: Estimate, fold: int) -> Chain:
    """A chain that has forgotten its start, on the log without `fold`."""
    chain = Chain(problem.likelihood, start, problem.settings.seed)
    _epochs(problem, chain, _BURN_IN, fold)
    return chain


def trial(problem: Problem, chain: Chain, fold: int) -> Posterior:
    """A rough posterior on the log without `fold`, to be scored on it."""
    return folded(chain, _epochs(problem, chain, _TRIAL, fold), fold)


def final(problem: Problem, chain: Chain) -> Estimate:
    """The estimate on the whole log."""
    chain.epoch(fold=0)  # to take in any rows that were held out
    epochs = _epochs(problem, chain, _FINAL, fold=0)
    estimate = folded(chain, epochs, fold=0).estimate()
    losses = [epoch.loss / problem.summary.observations for epoch in epochs]
    solution = Solution(estimate.matrix, losses, True, "the chain has run its length")
    return replace(estimate, solution=solution, by_mcmc=True)


def _epochs(problem: Problem, chain: Chain, count: int, fold: int) -> list[Epoch]:
    epochs = []
    for _ in range(count):
        epochs.append(chain.epoch(fold))
        report_progress(f"Fitting: pass {problem.likelihood.passes}, drawing part-worths")
    return epochs
