"""The progress bar of a sweep, on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fastdvh._sweep.job import Job
from fastdvh._sweep.scheduler import Progress

_SECONDS_BETWEEN_LINES = 10.0


@contextmanager
def watching(
    progress: bool | Callable[[Progress], None], job: Job
) -> Iterator[Callable[[Progress], None]]:
    """The function to tell of progress: the caller's own, a bar, lines in a log, or nothing."""
    if callable(progress):
        yield progress
        return
    if not progress:
        yield lambda _: None
        return
    from rich.console import Console

    unit = "units" if job.counts_work else "s"

    def text(now: Progress) -> str:
        return (
            f"gap {now.widest_gap:.1%} widest, {now.mean_gap:.1%} mean; "
            f"{now.closed}/{job.goals.size} done; {now.seconds:.0f} of {job.seconds:g} {unit}"
        )

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        due = _SECONDS_BETWEEN_LINES

        def log(now: Progress) -> None:
            nonlocal due
            if now.seconds >= due:
                due = now.seconds + max(_SECONDS_BETWEEN_LINES, job.seconds / 50)
                print(text(now), file=sys.stderr, flush=True)

        yield log
        return
    from rich import progress as bars

    columns = bars.BarColumn(bar_width=24), bars.TextColumn("{task.description}")
    with bars.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        line, first = bar.add_task("starting", total=1.0), 0.0

        def draw(now: Progress) -> None:
            nonlocal first
            first = max(first, now.mean_gap)
            bar.update(line, completed=1 - now.mean_gap / (first or 1), description=text(now))

        yield draw
