"""Draw the figure of results.md. Usage: python docs/plot_results.py OUT.png LABEL=STUDY ..."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd


def main(out: str, *cases: str) -> None:
    labels, studies = zip(*(case.split("=", 1) for case in cases), strict=True)
    figure, axes = plt.subplots(figsize=(8, 3.2), layout="constrained")
    for row, study in enumerate(map(Path, studies)):
        runs = pd.read_csv(study / "results.csv")
        seeds = runs[runs.agent == "per-vehicle"].net_captured
        planner = pd.read_csv(study / "baselines.csv", index_col=0).net_captured["planner"]
        (learned,) = axes.plot(seeds, [row] * len(seeds), "o", color="C0", alpha=0.6)
        (planned,) = axes.plot(planner, row, "|", color="C1", ms=16, mew=2.5)
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.set_xlabel("net share of the attainable saving")
    axes.grid(axis="y", color="0.9")
    axes.spines[["top", "right"]].set_visible(False)
    names = ["per-vehicle, each seed", "planner"]
    figure.legend([learned, planned], names, loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(out, dpi=130)


if __name__ == "__main__":
    main(*sys.argv[1:])
