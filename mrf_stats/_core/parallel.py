"""Running numbered tasks in order, here, on threads or on any executor."""

import os
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from typing import Self, TypeVar

from .checks import brief, is_integer
from .types import Workers

T = TypeVar("T")
R = TypeVar("R")
Progress = bool | Callable[[int, int], object] | None

_TASKS_IN_FLIGHT = 128  # bounds the results that wait in memory for their turn
_SECONDS_BEFORE_PROGRESS = 2.0  # shorter runs show no progress unless asked to
_SECONDS_BETWEEN_UPDATES = 0.25  # bounds how often the progress line is redrawn


def is_executor(workers: object) -> bool:
    return isinstance(workers, Executor)


def thread_count(workers: object) -> int:
    """The number of threads that ``workers`` asks for; -1 means one for each core."""
    if is_integer(workers) and workers >= 1:
        return int(workers)
    if is_integer(workers) and workers == -1:
        return os.cpu_count() or 1
    raise ValueError(
        f"workers={brief(workers)} is not allowed; pass a number of threads (-1 for all cores) or a "
        "concurrent.futures.Executor, such as a Dask client's client.get_executor()."
    )


def run_tasks(
    task: Callable[[T], R], items: Sequence[T], workers: Workers, progress: Progress = False, label: str = ""
) -> Iterator[R]:
    """Yield ``task(item)`` for each item, in order. An error or Ctrl-C cancels what has not started."""
    with ExitStack() as stack:
        results: Iterable[R]
        if isinstance(workers, Executor):
            results = _on_executor(task, items, workers, stack)
        elif thread_count(workers) == 1 or len(items) <= 1:
            results = map(task, items)
        else:
            pool = stack.enter_context(ThreadPoolExecutor(thread_count(workers)))
            results = _on_executor(task, items, pool, stack)
        report = progress if callable(progress) else stack.enter_context(_ProgressLine(label, progress))
        for done, result in enumerate(results, 1):
            report(done, len(items))
            yield result


def _on_executor(task: Callable[[T], R], items: Sequence[T], pool: Executor, stack: ExitStack) -> Iterator[R]:
    """Yield ``task(item)`` for each item, in order, from ``pool``. Closing ``stack`` cancels the tasks that wait."""
    pending: deque[Future[R]] = deque()
    stack.callback(lambda: [future.cancel() for future in pending])
    for item in items:
        pending.append(pool.submit(task, item))
        if len(pending) >= _TASKS_IN_FLIGHT:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


class _ProgressLine:
    """A line on stderr with the share of the work that is done, and the time left.

    If ``wanted`` is None, it appears only in a terminal or a notebook, and only once a run has proved to be long.
    """

    def __init__(self, label: str, wanted: bool | None) -> None:
        is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._label = label
        self._wanted = is_watched if wanted is None else wanted
        self._shown = False
        self._started = time.monotonic()
        self._next_update = self._started + (_SECONDS_BEFORE_PROGRESS if wanted is None else 0)

    def __call__(self, done: int, total: int) -> None:
        """Redraw the line if an update is due, or if it is showing and the work is complete."""
        now = time.monotonic()
        if self._wanted and (now >= self._next_update or (self._shown and done == total)):
            seconds_left = (now - self._started) * (total - done) / done
            line = f"\r{self._label}: {done / total:4.0%}, {seconds_left:4.0f} s left"
            print(line, end="", file=sys.stderr, flush=True)
            self._shown = True
            self._next_update = now + _SECONDS_BETWEEN_UPDATES

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._shown:
            print(file=sys.stderr)


class Ticker(_ProgressLine):
    """Progress for work whose length is only guessed: the total grows if need be."""

    def __init__(self, label: str, progress: Progress, expected: int) -> None:
        super().__init__(label, False if callable(progress) else progress)
        self._report = progress if callable(progress) else self
        self._expected = expected
        self._done = 0

    def tick(self) -> None:
        """Report one more step, out of a total that stays ahead by at least a quarter of the expected steps."""
        self._done += 1
        self._report(self._done, max(self._expected, self._done + self._expected // 4))

    def __exit__(self, *error: object) -> None:
        """Report the work as complete, unless it ended in an error."""
        if error[0] is None:
            self._report(self._done + 1, self._done + 1)
        super().__exit__()
