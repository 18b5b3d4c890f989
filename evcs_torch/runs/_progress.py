"""Showing long work on standard error: a bar on a terminal, and a line now and then in a log."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

from rich import progress as bars
from rich.console import Console

from evcs_torch._output import printable
from evcs_torch.envs._replay import WATCHER
from evcs_torch.runs._run import Progress
from evcs_torch.runs._settings import Settings

_LINES_IN_A_LOG = 10
_QUIET_SECONDS = 10  # most replays are over sooner


@contextmanager
def progress_bar(label: str, total: float, show: bool) -> Iterator[Callable[[float, str], None]]:
    """Yields a function that takes how much of `total` is done, and a remark."""
    console = Console(stderr=True, quiet=not show, markup=False, highlight=False, soft_wrap=True)
    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(elapsed_when_finished=True),
        bars.TextColumn("{task.fields[remark]}", markup=False),
    )
    with bars.Progress(*columns, console=console, disable=not console.is_terminal) as bar:
        task, last_line = bar.add_task(label, total=total, remark=""), -1

        def update(done: float, remark: str) -> None:
            nonlocal last_line
            share = min(done / total, 1)
            bar.update(task, completed=share * total, remark=remark)
            if not console.is_terminal and int(share * _LINES_IN_A_LOG) > last_line:
                last_line = int(share * _LINES_IN_A_LOG)
                console.print(f"{label} {share:4.0%}  {remark}")

        yield update


@contextmanager
def replay_progress(label: str) -> Iterator[None]:
    """Show a bar for a replay inside, once that has gone on for a while."""
    began, update = None, None

    def watch(share: float) -> None:
        nonlocal began, update
        began = began or time.perf_counter()
        if time.perf_counter() - began >= _QUIET_SECONDS:
            update = update or stack.enter_context(progress_bar(label, 1, True))
            update(share, "")

    with ExitStack() as stack:
        stack.callback(WATCHER.reset, WATCHER.set(watch))
        yield


def print_notes(notes: Iterable[str], show: bool) -> None:
    console = Console(stderr=True, quiet=not show, markup=False, highlight=False, soft_wrap=True)
    for note in notes:
        console.print(f"note: {printable(note)}")


@contextmanager
def training_progress(
    settings: Settings, notes: Iterable[str], show: bool
) -> Iterator[Callable[[Progress], None]]:
    print_notes(notes, show)
    with progress_bar(settings.agent.name, settings.agent.steps, show) as update:

        def report(progress: Progress) -> None:
            update(progress.steps, f"validation {progress.history[-1].summary}")

        yield report
