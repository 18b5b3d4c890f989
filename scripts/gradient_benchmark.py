"""Time a month's episode with gradients, and print the most memory that the process took."""

import argparse
import resource
import time
from typing import Any

import torch

import evcs_torch

STATIONS, SLOTS_A_DAY = 8, 96


def total_reward(env: Any, policy: torch.nn.Module, slots: int) -> Any:
    obs, _ = env.reset(seed=0)
    total = 0
    for _ in range(slots):
        obs, reward, *_ = env.step(policy(obs))
        total = total + reward.sum()
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", default="tensor", choices=["tensor", "compiled"])
    parser.add_argument("--days", type=int, default=31)
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    task = {
        "representation": "totals",
        "context": "site",
        "episode_days": args.days,
        "device": "cpu",
    }
    env = evcs_torch.make("campus", STATIONS, differentiable=True, backend=args.backend, **task)
    layers = torch.nn.Linear(len(env.feature_names), 32), torch.nn.Linear(32, 1)
    policy = torch.nn.Sequential(layers[0], torch.nn.Tanh(), layers[1], torch.nn.Tanh())
    total_reward(env, policy, 3).backward()  # compiles

    began = time.perf_counter()
    total = total_reward(env, policy, args.days * SLOTS_A_DAY)
    played = time.perf_counter()
    total.backward()
    print(f"Forward: {played - began:.1f} s. Back: {time.perf_counter() - played:.1f} s.")
    print(
        f"Most memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB, on Linux."
    )
    with torch.no_grad():
        exact = total_reward(
            evcs_torch.make("campus", STATIONS, **task), policy, args.days * SLOTS_A_DAY
        )
        print(f"The return differs from the integer step's by {abs(total / exact - 1):.1e} of it.")


if __name__ == "__main__":
    main()
