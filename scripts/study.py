"""Does the laxity aggregation help? A study on every GPU there is, or else on every core.

Usage: python scripts/study.py [STEPS [SEEDS]]
"""

import sys

import evcs_torch


def main(steps: float = 5e6, seeds: float = 3) -> None:
    results = evcs_torch.compare(
        "workplace",
        agents=["linear", "ppo"],
        representations=["vehicles", "laxity"],
        seeds=int(seeds),
        steps=int(steps),
        device="auto",
        out="runs/study",
    )
    print(results.pivot_table("net_captured", "agent", "representation").round(3))


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
