"""Seeds, and independent jobs on joblib."""

import uuid
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, wrap_non_picklable_objects
from joblib.parallel import get_active_backend

from ..errors import shorten, warn
from ..operator.network import Shelf, sharing
from ..progress import progress_bar
from ..threads import one_thread

T = TypeVar("T")


def as_seed(random_state: Any) -> int:
    """A whole number from ``random_state``. None gives 0, so that results repeat by default."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    if random_state is not None and not (isinstance(random_state, Integral) and int(random_state) >= 0):
        raise ValueError(
            "random_state must be None, a whole number of at least 0, or a NumPy generator; "
            f"got {shorten(repr(random_state), 60)}."
        )
    return int(random_state or 0)


class _Worker:
    """Runs the jobs of one call to ``run_jobs``, which share what they compute of a graph.

    Another process is sent a copy with each batch of jobs. It keeps the first, with all that it has computed.
    """

    def __init__(self, function: Callable[[Any], Any], run: uuid.UUID) -> None:
        self.function = function
        self.run = run
        self.shelf: Shelf = []

    def __call__(self, item: Any) -> Any:
        # Threaded BLAS sums in another order, and serial and parallel runs must give the same numbers.
        with one_thread(), sharing(self.shelf):
            return self.function(item)

    def __reduce__(self) -> tuple[Any, ...]:
        return _receive, (self.function, self.run)


_latest: _Worker | None = None


def _receive(function: Callable[[Any], Any], run: uuid.UUID) -> _Worker:
    global _latest
    worker = _latest
    if worker is None or worker.run != run:
        worker = _latest = _Worker(function, run)
    return worker


def run_jobs(
    function: Callable[[Any], T], items: Sequence[Any], n_jobs: int | None, progress: bool | None, label: str
) -> list[T]:
    """``function`` of each item, in order. An interrupt returns those that are finished, with a warning."""
    done: list[T] = []
    streams = getattr(get_active_backend()[0], "supports_return_generator", False)
    if not streams:  # joblib's "multiprocessing" returns all at the end, and its plain pickle takes no lambda
        function = wrap_non_picklable_objects(function, keep_wrapper=False)
    worker = _Worker(function, uuid.uuid4())
    # The outer limit restores the caller's setting, whichever of several threads finishes last.
    with progress_bar(progress, label, len(items)) as bar, one_thread():
        try:
            jobs = (delayed(worker)(item) for item in items)
            for outcome in Parallel(n_jobs, return_as="generator" if streams else "list")(jobs):
                done.append(outcome)
                bar.update()
        except KeyboardInterrupt:
            warn(f"Interrupted: returning the {len(done)} of {len(items)} jobs that are finished.")
    return done
