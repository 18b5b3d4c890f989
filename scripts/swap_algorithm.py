"""Swap the SB3 algorithm under one recipe, and bill each on the same test days.

Usage: python scripts/swap_algorithm.py [STEPS]. Without CUDA it runs on the CPU.
"""

import sys

import evcs_torch


def main(steps: float = 400_000) -> None:
    for algorithm in ("TD3", "DDPG"):
        run = evcs_torch.train(
            "workplace",
            "td3",
            algorithm=f"stable_baselines3.{algorithm}",
            steps=int(steps),
            device="auto",
            out=f"runs/{algorithm}",
            resume=True,
        )
        result = evcs_torch.evaluate(run)
        print(f"{algorithm}: captured {result.net_captured:.3f}, {result.unmet_kwh:.1f} kWh unmet")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
