"""A run's TensorBoard log."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat


@contextmanager
def tensorboard_logger(folder: Path) -> Iterator[Logger]:
    """TensorBoard writes in a thread, and raises its errors again in ours: once is enough."""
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
