"""Draw the README's figure. Usage: python docs/plot_results.py STUDY OUT.png"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

MARKERS = {"vehicles": "s", "laxity": "o", "laxity-demand": "D", "totals": "^"}


def main(study: str, out: str) -> None:
    runs = pd.read_csv(Path(study) / "results.csv")
    baselines = pd.read_csv(Path(study) / "baselines.csv", index_col=0).captured
    agents = runs.groupby("agent").captured.mean().sort_values(ascending=False).index
    figure, axes = plt.subplots(figsize=(9, 3.6), layout="constrained")
    for place, (representation, marker) in enumerate(MARKERS.items()):
        seeds = runs[runs.representation == representation].groupby("agent").captured
        mean, low, high = (seeds.agg(how)[agents] for how in ("mean", "min", "max"))
        x = [column + 0.16 * (place - 1.5) for column in range(len(agents))]
        axes.errorbar(x, mean, [mean - low, high - mean], fmt=marker, ms=5, label=representation)
    for name in ("immediate", "planner", "optimal"):
        axes.axhline(baselines[name], color="grey", linestyle="--", linewidth=0.8)
        axes.text(len(agents) - 0.5, baselines[name], name, color="grey", ha="right", va="bottom")
    axes.set_xticks(range(len(agents)), agents)
    axes.set_ylabel("share of the attainable saving")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=len(MARKERS), frameon=False)
    figure.savefig(out, dpi=130)


if __name__ == "__main__":
    main(*sys.argv[1:])
