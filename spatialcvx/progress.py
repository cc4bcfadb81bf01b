"""Progress on stderr: one bar for a whole task, on which the layers below name the stage that they are at."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, Protocol, TypeVar, cast

from tqdm import tqdm

PATIENCE = 3.0
"""Seconds of work before a bar appears unasked."""
HEARTBEAT = 1.0
"""Seconds between redraws. One factorisation can take many, and the bar's clock shows that the work goes on."""

LOG_INTERVAL = 30.0
"""The least seconds between two lines of a log. The interval then doubles."""

Method = TypeVar("Method", bound=Callable[..., Any])

_BAR: ContextVar[tqdm | None] = ContextVar("bar", default=None)


class Tick(Protocol):
    """Reports that some fits are ``done``; and, if that is known, how many more are ``planned``."""

    def __call__(self, done: int = 1, planned: int | None = None) -> None: ...


def no_tick(done: int = 1, planned: int | None = None) -> None:
    """Report no progress."""


@contextmanager
def progress_bar(progress: bool | None, label: str, total: int | None = None) -> Iterator[tqdm]:
    """A bar: at once if ``progress`` is True, never if False, and else only on long work.

    Until it has a ``total`` of fits, it shows only the time and the stage. A task inside another one, such as a refit
    in a bootstrap, gets a silent bar, and its stages appear on the outer one.
    """
    has_console = sys.stderr is not None and not getattr(sys.stderr, "closed", False)  # pythonw has none
    if _BAR.get() is not None or not has_console:
        yield tqdm(disable=True)
        return
    log = None if _can_redraw(sys.stderr) else _Log(sys.stderr)
    bar = tqdm(
        desc=label,
        total=total,
        unit=" fits",
        bar_format=None if total else "{desc}: [{elapsed}{postfix}]",
        disable=progress is False,
        delay=0 if progress else PATIENCE,
        leave=False,
        miniters=0,
        file=log,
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
        if log is not None and log.written and bar.total:
            bar.refresh()
            log.catch_up()
        bar.close()


def counter(bar: tqdm) -> Tick:
    """The ``Tick`` that moves a bar."""

    def tick(done: int = 1, planned: int | None = None) -> None:
        if bar.disable or (planned is None and not bar.total):
            return
        total = bar.total if planned is None else bar.n + done + planned
        bar.total, bar.bar_format = max(total, bar.n + done), None  # a path may run past its grid
        bar.update(done)

    return tick


def shows_progress(method: Method) -> Method:
    """Run a method of an estimator under a bar, as its ``progress`` argument asks."""

    @wraps(method)
    def shown(self: Any, *arguments: Any, **options: Any) -> Any:
        with progress_bar(self.progress, method.__name__):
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


class _Log:
    """A redirected stream cannot redraw a line. It gets a few whole lines: the first, and then ever fewer."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self.began = self.due = time.monotonic()
        self.latest = self.written = ""

    def write(self, text: str) -> None:
        self.latest = text.strip() or self.latest
        if (now := time.monotonic()) >= self.due and self.latest:
            self.due = now + max(LOG_INTERVAL, now - self.began)
            self.catch_up()

    def catch_up(self) -> None:
        if self.latest != self.written:
            print(self.latest, file=self.stream, flush=True)
            self.written = self.latest

    def flush(self) -> None:
        """Each line is flushed as it is written."""


def _can_redraw(stream: Any) -> bool:
    """A terminal can, and so can a notebook, though it is no terminal."""
    return getattr(stream, "isatty", bool)() or type(stream).__module__.startswith(("ipykernel", "marimo"))
