"""Draw what `laxity` gains in each case of docs/aggregation.md.

Usage: python docs/plot_aggregation.py OUT.png FOLDER_OF_THE_STUDIES
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

AGENTS = ("linear", "mlp", "ppo", "dqn")
RIVALS = {"vehicles": ("#0072b2", "o"), "totals": ("#d55e00", "s"), "set": ("#009e73", "D")}
BENCHMARKS = ("workplace", "campus")
LINEAR_RATE = 0.02  # of the two that were run, the one that suits `vehicles`


def gains(folder: Path, benchmark: str) -> pd.DataFrame:
    table = pd.concat(map(pd.read_csv, folder.glob(f"{benchmark}-*/differences.csv")))
    table = table.query("axis == 'representation' and measure == 'net_captured'")
    if "learning_rate" in table:
        table = table[table.learning_rate.fillna(LINEAR_RATE) == LINEAR_RATE]
    return table[table["first"] == "laxity"]


def main(out: str, folder: str) -> None:
    figure, panels = plt.subplots(2, 2, figsize=(8, 4.6), sharex=True, layout="constrained")
    for pair, benchmark in zip(panels, BENCHMARKS, strict=True):
        table = gains(Path(folder), benchmark)
        settings = {"the paper's": table.context == "price", "our": table.context != "price"}
        for axes, (setting, rows) in zip(pair, settings.items(), strict=True):
            for place, (rival, (colour, marker)) in enumerate(RIVALS.items()):
                own = table[rows & (table.second == rival)].set_index("agent").loc[list(AGENTS)]
                heights = [row + (place - 1) * 0.24 for row in range(len(AGENTS))]
                style = {"color": colour, "marker": marker, "ms": 4, "ls": "", "label": rival}
                reach = own.difference_high - own.difference
                axes.errorbar(own.difference, heights, xerr=reach, **style)
            axes.axvline(0, color="black", linewidth=0.8)
            axes.set_title(f"{benchmark.capitalize()}, {setting} setting", size=10, loc="left")
            axes.set_yticks(range(len(AGENTS)), AGENTS)
            axes.set_ylim(len(AGENTS) - 0.5, -0.5)
            axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("what laxity counts gain, in net share of the attainable saving", size=10)
    keys, names = panels[0, 0].get_legend_handles_labels()
    labels = [f"over {name}" for name in names]
    figure.legend(keys, labels, loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(out, dpi=130)


if __name__ == "__main__":
    main(*sys.argv[1:])
