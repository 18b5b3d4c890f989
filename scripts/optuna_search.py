"""Search for a learning rate and a sigma with Optuna, and prune trials that fall behind.

Usage: python scripts/optuna_search.py [TRIALS [STEPS]]. It needs: pip install optuna
"""

import sys
from pathlib import Path

import optuna
from stable_baselines3.common.callbacks import BaseCallback

import evcs_torch


class Prune(BaseCallback):
    """Tells Optuna of each new validation. The test days play no part."""

    def __init__(self, trial: optuna.Trial, run: Path) -> None:
        super().__init__()
        self.trial, self.run, self.reported = trial, run, 0

    def _on_rollout_start(self) -> None:
        history = evcs_torch.history(self.run)
        if len(history) > self.reported:
            self.reported = len(history)
            self.trial.report(history.net_captured.iloc[-1], self.reported)
            if self.trial.should_prune():
                raise optuna.TrialPruned

    def _on_step(self) -> bool:
        return True


def main(trials: float = 20, steps: float = 4e6) -> None:
    def objective(trial: optuna.Trial) -> float:
        run = Path(f"runs/optuna/trial-{trial.number}")
        evcs_torch.train(
            "workplace",
            "linear",
            out=run,
            callback=Prune(trial, run),
            progress=False,
            steps=int(steps),
            num_envs=256,
            learning_rate=trial.suggest_float("learning_rate", 1e-4, 1, log=True),
            sigma=trial.suggest_float("sigma", 0.05, 1, log=True),
        )
        history = evcs_torch.history(run)
        return history.net_captured[history.kept].item()

    search = optuna.create_study(
        direction="maximize",
        sampler=optuna.samplers.TPESampler(seed=0),
        pruner=optuna.pruners.MedianPruner(n_startup_trials=2, n_warmup_steps=3),
    )
    search.optimize(objective, int(trials))
    pruned = len(search.get_trials(states=[optuna.trial.TrialState.PRUNED]))
    print(f"{pruned} pruned. Best: runs/optuna/trial-{search.best_trial.number}")
    print(f"Captured {search.best_value:.3f} on validation days with {search.best_params}")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
