"""Draw the picture in docs/aggregation.md from that page's table of gains by learner.

Usage: python docs/plot_aggregation.py PAGE OUT.png
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

AGENTS = ("linear", "mlp", "ppo", "dqn")
RIVALS = {"vehicles": ("#0072b2", "o"), "totals": ("#d55e00", "s"), "set": ("#009e73", "D")}
BENCHMARKS = ("Workplace", "Campus")
SETTINGS = {"The paper's": "the paper's setting", "Ours": "our setting"}


def gains(page: Path) -> dict[tuple[str, ...], tuple[float, ...]]:
    """Return each gain and its interval's half-width, by benchmark, setting, agent and rival.

    A rival is the representation with which the counts are compared. The table's rows are found by
    their first two cells, and its gains begin in the fifth column, in the order of `RIVALS`.
    """
    found = {}
    for line in page.read_text(encoding="utf-8").splitlines():
        cells = [cell.strip(" `*") for cell in line.strip("|").split("|")]
        if cells[0] in BENCHMARKS and cells[1] in SETTINGS:
            for rival, cell in zip(RIVALS, cells[4:], strict=False):
                found[*cells[:3], rival] = tuple(map(float, cell.split("±")))
    return found


def main(page: str, out: str) -> None:
    """Save a picture with one panel for each benchmark and setting."""
    figure, panels = plt.subplots(2, 2, figsize=(8, 4.6), sharex=True, layout="constrained")
    table = gains(Path(page))
    for pair, benchmark in zip(panels, BENCHMARKS, strict=True):
        for axes, (setting, title) in zip(pair, SETTINGS.items(), strict=True):
            for place, (rival, (colour, marker)) in enumerate(RIVALS.items()):
                rows = (table[benchmark, setting, agent, rival] for agent in AGENTS)
                gain, reach = zip(*rows, strict=True)
                heights = [row + (place - 1) * 0.24 for row in range(len(AGENTS))]
                style = {"color": colour, "marker": marker, "ms": 4, "ls": "", "label": rival}
                axes.errorbar(gain, heights, xerr=reach, **style)
            axes.axvline(0, color="black", linewidth=0.8)
            axes.set_title(f"{benchmark}, {title}", size=10, loc="left")
            axes.set_yticks(range(len(AGENTS)), AGENTS)
            axes.set_xlim(-0.25, 0.6)
            axes.set_ylim(len(AGENTS) - 0.5, -0.5)
            axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel(
        "what the laxity counts gain, in captured share of the attainable saving", size=10
    )
    keys, names = panels[0, 0].get_legend_handles_labels()
    labels = [f"over {name}" for name in names]
    figure.legend(keys, labels, loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(out, dpi=130)


if __name__ == "__main__":
    main(*sys.argv[1:])
