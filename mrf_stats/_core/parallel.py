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

_TASKS_IN_FLIGHT = 128
_SECONDS_BEFORE_PROGRESS = 2.0


def is_executor(workers: object) -> bool:
    return isinstance(workers, Executor)


def thread_count(workers: object) -> int:
    if is_integer(workers) and (workers >= 1 or workers == -1):
        return int(workers) if workers > 0 else os.cpu_count() or 1
    raise ValueError(
        f"workers={brief(workers)} is not allowed; pass a number of threads (-1 for all cores) or a "
        "concurrent.futures.Executor, such as a Dask client's client.get_executor()."
    )


def run_tasks(
    task: Callable[[T], R], items: Sequence[T], workers: Workers, progress: Progress = False, label: str = ""
) -> Iterator[R]:
    """``task(item)`` for each item, in order. An error or Ctrl-C cancels what has not started."""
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
    pending: deque[Future[R]] = deque()
    stack.callback(lambda: [future.cancel() for future in pending])
    for item in items:
        pending.append(pool.submit(task, item))
        if len(pending) >= _TASKS_IN_FLIGHT:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


class _ProgressLine:
    """One line on stderr; by default only for long runs that someone is watching."""

    def __init__(self, label: str, wanted: bool | None) -> None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._label, self._wanted, self._shown = label, watched if wanted is None else wanted, False
        self._started = time.monotonic()
        self._due = self._started + (_SECONDS_BEFORE_PROGRESS if wanted is None else 0)

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        if self._wanted and (now >= self._due or (self._shown and done == total)):
            left = (now - self._started) * (total - done) / done
            print(f"\r{self._label}: {done / total:4.0%}, {left:4.0f} s left", end="", file=sys.stderr, flush=True)
            self._shown, self._due = True, now + 0.25

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._shown:
            print(file=sys.stderr)


class Ticker(_ProgressLine):
    """Progress for work whose length is only guessed: the total grows if need be."""

    def __init__(self, label: str, progress: Progress, expected: int) -> None:
        super().__init__(label, False if callable(progress) else progress)
        self._report, self._expected, self._done = progress if callable(progress) else self, expected, 0

    def tick(self) -> None:
        self._done += 1
        self._report(self._done, max(self._expected, self._done + self._expected // 4))

    def __exit__(self, *error: object) -> None:
        if error[0] is None:
            self._report(self._done + 1, self._done + 1)
        super().__exit__()
