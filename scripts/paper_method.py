"""The paper's method on a GPU: a linear Gaussian policy on laxity counts, by REINFORCE.

Usage: python scripts/paper_method.py [STEPS [NUM_ENVS]]. Without CUDA it runs on the CPU.
"""

import sys

from evcs_torch import LinearGaussianPolicy, Reinforce, make_sb3


def main(steps: float = 20e6, num_envs: float = 4096) -> None:
    env = make_sb3("paper", int(num_envs), device="auto", days="train", reward="saving")
    model = Reinforce(
        LinearGaussianPolicy, env, 0.1, seed=0, verbose=1, tensorboard_log="runs/paper"
    )
    model.learn(int(steps), log_interval=10)
    for name, weight in model.policy.weights(env.get_attr("feature_names")[0]).items():
        print(f"{name:<14}{weight:+.3f}")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
