"""A run's TensorBoard log."""

import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from stable_baselines3.common.logger import HParam, Logger, TensorBoardOutputFormat

from evcs_torch._protect import TENSORBOARD
from evcs_torch.envs._task import label
from evcs_torch.runs._run import Run
from evcs_torch.runs._settings import Settings, flatten

_MARKUP = re.compile(r"[|<>&*`\\\[\]\n]")
_TEST_SCORES = ("net_captured", "net_cost", "short_share")


def log_settings(logger: Logger, settings: Settings, varied: Mapping[str, Any] | None) -> None:
    """A few columns for the HParams page, and every setting as a table of text.

    In a study the columns are its axes, of which `varied` has this run's values. For a run on its
    own they are the recipe's hyperparameters.
    """
    task, agent = settings.task, settings.agent
    others = {"priority": label(task.priority), **(varied or {})}
    metrics = ["test/net_captured", "validation/net_captured"]
    if varied is None:
        others |= task.model_dump(include={"context", "action"})
        others |= agent.model_dump(include={"steps", "num_envs"})
        others |= flatten(agent.model_dump(mode="json")["hyperparameters"])
        metrics = ["validation/net_captured", "validation/cost"]
    # The page sorts its columns by name, and at first shows only five.
    columns: dict[str, Any] = {f"with {name}": value for name, value in others.items()}
    columns |= {"agent": agent.name, "representation": label(task.representation)}
    columns["seed"] = settings.train.seed
    plain = {k: v if isinstance(v, int | float | str) else str(v) for k, v in columns.items()}
    logger.record("hparams", HParam(plain, dict.fromkeys(metrics, 0.0)))
    tables = settings.model_dump(mode="json", include={"agent", "task", "train", "site"})
    logger.record("settings", as_table(flatten(tables), "setting"))


def log_test_scores(run: Run, figures: Mapping[str, Any]) -> None:
    """Add what the kept policy did on a study's test days to the log of its run."""
    with tensorboard_logger(run.folder / TENSORBOARD) as logger:
        for name in _TEST_SCORES:
            if figures[name] is not None:
                logger.record(f"test/{name}", figures[name])
        logger.dump(run.checkpoint.progress.steps)


def as_table(values: Mapping[str, Any], title: str) -> str:
    """Markdown, in which TensorBoard shows names and values as they are."""

    def cell(value: Any) -> str:
        text = f"{value:.6g}" if isinstance(value, float) else str(value)
        return _MARKUP.sub(lambda sign: f"&#{ord(sign[0])};", text)

    rows = [f"| {cell(name)} | {cell(value)} |" for name, value in values.items()]
    return "\n".join([f"| {title} | value |", "|---|---|", *rows])


@contextmanager
def tensorboard_logger(folder: Path) -> Iterator[Logger]:
    """Yield a logger that reports a failed write once, and not also from TensorBoard's thread."""
    others, report = set(threading.enumerate()), threading.excepthook
    writers: set[threading.Thread] = set()

    def report_the_rest(failure: threading.ExceptHookArgs) -> None:
        if failure.thread in others or not issubclass(failure.exc_type, OSError):
            report(failure)

    threading.excepthook = report_the_rest
    try:
        logger = Logger(str(folder), [TensorBoardOutputFormat(str(folder))])
        writers = set(threading.enumerate()) - others
        try:
            yield logger
        finally:
            logger.close()
    finally:
        for writer in writers:
            writer.join(timeout=1)
        threading.excepthook = report
