"""Progress on stderr: one bar for a whole task, on which the layers below name the stage that they are at."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

from tqdm import tqdm

PATIENCE = 3.0
"""Seconds of work before a bar appears unasked."""
HEARTBEAT = 1.0
"""Seconds between redraws. One factorisation can take many, and the bar's clock shows that the work goes on."""

Method = TypeVar("Method", bound=Callable[..., Any])

_BAR: ContextVar[tqdm | None] = ContextVar("bar", default=None)


@contextmanager
def progress_bar(progress: bool | None, label: str, total: int | None = None, unit: str = "fits") -> Iterator[tqdm]:
    """A bar: at once if ``progress`` is True, never if False, and else only on long work.

    Without a ``unit`` it counts nothing, and shows only the time and the stage. A task inside another one,
    such as a refit in a bootstrap, gets a silent bar, and its stages appear on the outer one.
    """
    has_console = sys.stderr is not None and not getattr(sys.stderr, "closed", False)  # pythonw has none
    if _BAR.get() is not None or not has_console:
        yield tqdm(disable=True)
        return
    bar = tqdm(
        desc=label,
        total=total,
        unit=f" {unit}",
        bar_format=None if unit else "{desc}: [{elapsed}{postfix}]",
        disable=progress is False,
        delay=0 if progress else PATIENCE,
        leave=False,
        miniters=0,
    )
    finished = threading.Event()

    def beat() -> None:
        while not finished.wait(HEARTBEAT):
            bar.update(0)

    heart = threading.Thread(target=beat, daemon=True)
    if progress is not False:
        heart.start()
    token = _BAR.set(bar)
    try:
        yield bar
    finally:
        _BAR.reset(token)
        finished.set()
        if heart.is_alive():
            heart.join()
        bar.close()


def shows_progress(method: Method) -> Method:
    """Run a method of an estimator under a bar, as its ``progress`` argument asks."""

    @wraps(method)
    def shown(self: Any, *arguments: Any, **options: Any) -> Any:
        with progress_bar(self.progress, method.__name__, unit=""):
            return method(self, *arguments, **options)

    return cast(Method, shown)


@contextmanager
def stage(text: str) -> Iterator[None]:
    """Name the work in hand on the task's bar, if there is one."""
    bar = _BAR.get()
    if bar is None or bar.disable:
        yield
        return
    outer = bar.postfix
    bar.postfix = text
    try:
        yield
    finally:
        bar.postfix = outer
