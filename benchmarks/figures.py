"""Draw Figures 1 and 2 of Kallus and Udell for `mle`, `nuclear` and `auto`."""

import argparse
import functools
from pathlib import Path

import matplotlib.pyplot as plt
from accuracy import draw, limit, rmse
from harness import ROOT

import mmnl_cli

STYLES = {
    "mle": {"color": "#999999", "marker": "s", "label": "mle (a logit for each type)"},
    "nuclear": {"color": "#0072B2", "marker": "^", "label": "nuclear (the paper's estimator)"},
    "auto": {"color": "#D55E00", "marker": "o", "label": "auto"},
    "limit": {"color": "black", "linestyle": ":", "label": "limit for an unbiased estimator"},
}
LARGEST_MLE = 500


@functools.cache
def errors(size, rank, observations):
    simulation, log = draw(size, rank, observations)
    truth, settings = simulation.truth(), {"nuclear": {"rank": 2 * rank}, "auto": {}}
    if size <= LARGEST_MLE:
        settings["mle"] = {}
    found = {name: rmse(mmnl_cli.fit(log, method=name, **flags), truth) for name, flags in settings.items()}
    found["limit"] = limit(truth, log)
    print(
        size, rank, observations, {name: round(float(error), 3) for name, error in found.items()}, flush=True
    )
    return found


def figure_1(sizes, counts):
    figure, axes = plt.subplots(
        2, len(sizes), sharex=True, sharey=True, figsize=(11, 6), layout="constrained"
    )
    for row, rank in zip(axes, (2, 25), strict=True):
        for axis, size in zip(row, sizes, strict=True):
            points = [errors(size, rank, count) for count in counts]
            for name in points[0]:
                axis.loglog(counts, [point[name] for point in points], markersize=4, **STYLES[name])
            axis.set(title=f"{size:,} × {size:,}, rank {rank}", ylim=(0.01, 20))
            axis.grid(alpha=0.3)
    figure.supxlabel("observations")
    figure.supylabel("RMSE of the utilities")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def figure_2(sizes, per_type):
    figure, axes = plt.subplots(1, 3, sharex=True, sharey=True, figsize=(11, 4), layout="constrained")
    for axis, name in zip(axes, ("mle", "nuclear", "auto"), strict=True):
        for size, marker in zip(sizes, "os^D", strict=False):
            points = [errors(size, 2, size * count) for count in per_type]
            if name in points[0]:
                axis.loglog(
                    per_type, [p[name] for p in points], marker=marker, fillstyle="none", label=f"{size:,}"
                )
        axis.loglog(
            per_type, [point["limit"] for point in points], color="black", linestyle=":", label="limit"
        )
        axis.set(title=f"{name}, rank 2", xlabel="observations for each type")
        axis.grid(alpha=0.3)
    axes[0].set_ylabel("RMSE of the utilities")
    axes[-1].legend(title="types = items")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two small sizes, in under a minute")
    parser.add_argument("--folder", type=Path, help="default: docs/figures, or here with --quick")
    arguments = parser.parse_args()
    folder = arguments.folder or (Path() if arguments.quick else ROOT / "docs" / "figures")
    sizes = (100, 200) if arguments.quick else (100, 500, 1000, 4000)
    counts = (10**4, 10**5) if arguments.quick else (10**4, 30_000, 10**5, 300_000, 10**6)
    folder.mkdir(parents=True, exist_ok=True)
    figure_1(sizes, counts).savefig(folder / "error_by_observations.png", dpi=90)
    figure_2(sizes, (10, 25, 100, 250)).savefig(folder / "error_by_observations_per_type.png", dpi=90)


if __name__ == "__main__":
    main()
