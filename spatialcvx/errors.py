"""The library's exceptions and warnings, and the helpers that word them."""

import difflib
import gc
import math
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from numbers import Integral
from pathlib import Path
from types import FrameType
from typing import Any

import sklearn.exceptions

MAX_DENSE_CELLS = 500_000_000
"""The largest dense matrix a job may need (4 GB of doubles)."""

DOUBLE = 8
"""The bytes in a number."""

_SMALL_JOB = 50e6
"""A job of fewer bytes is not worth asking the system about."""

_CGROUPS = {"": ("/sys/fs/cgroup", "memory.max"), "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes")}
"""By controller, which is unnamed in version 2: where Linux mounts the groups, and the file with a group's limit."""

_PACKAGE = str(Path(__file__).parent) + os.sep
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class RuleError(ValueError):
    """A rule cannot be read, or does not apply to this model."""


class InfeasibleRulesError(ValueError):
    """The rules cannot all hold.

    Attributes
    ----------
    rules : list of str
        A minimal conflicting subset, as written: without any one of them the others can hold.
    """

    def __init__(self, rules: Sequence[str], because: str = "") -> None:
        self.rules, self.because = list(rules), because
        super().__init__(self.rules, because)

    def __str__(self) -> str:
        listed = "".join(f"\n  {shorten(rule)}" for rule in self.rules)
        if len(self.rules) == 1:
            return f"This rule cannot hold{self.because}:{listed}\nChange it or remove it."
        soft = "" if self.because else ", or wrap it in sx.soft(...)"
        return f"These rules cannot all hold{self.because}:{listed}\nRemove or relax one{soft}."


class SolverFailedError(RuntimeError, ValueError):
    """No solver returned a usable point. The message lists what each one did."""


class SpatialWarning(UserWarning):
    """Something about the data or the fit that affects how to read the result."""


class ConvergenceWarning(SpatialWarning, sklearn.exceptions.ConvergenceWarning):
    """A fit stopped before it converged."""


class SeparationWarning(SpatialWarning):
    """The columns separate the two classes, so no maximum likelihood estimate exists."""


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Gather the library's warnings in a list. Unlike ``warnings.catch_warnings`` it is safe in threads."""
    found: list[str] = []
    token = _COLLECTED.set(found)
    try:
        yield found
    finally:
        _COLLECTED.reset(token)


def warn(message: str, category: type[Warning] = SpatialWarning) -> None:
    """Warn, pointing at the caller's own line and not at the library's."""
    if (found := _COLLECTED.get()) is not None:
        found.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def few(items: Iterable[Any], limit: int = 5) -> str:
    """The first few items, quoted, for a message."""
    head = [item.item() if hasattr(item, "item") else item for item in islice(items, limit + 1)]
    return ", ".join(shorten(repr(item), 60) for item in head[:limit]) + (", ..." * (len(head) > limit))


def shorten(text: str, limit: int = 200) -> str:
    """Cut a long text so that a message stays readable."""
    return text if len(text) <= limit else text[: limit - 3] + "..."


def suggest(name: str, known: Sequence[str]) -> str:
    """A sentence that offers the closest known name, or else lists a few."""
    folded = {option.casefold(): option for option in known}
    close = difflib.get_close_matches(name.casefold()[:200], folded, n=1, cutoff=0.5)
    return f"Did you mean {folded[close[0]]!r}?" if close else f"The names are {few(known, 12)}."


def check_choice(name: str, value: Any, options: Sequence[Any]) -> None:
    """Raise unless an argument has one of the allowed values."""
    if not any(value is option or (isinstance(value, str) and value == option) for option in options):
        raise ValueError(f"{name}={shorten(repr(value), 60)} is not known. Use one of {few(options, 12)}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Raise unless an argument is a whole number of at least ``least``."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {shorten(repr(value), 60)}.")
    return int(value)


def memory_left() -> float:
    """The bytes that this process can still take: within the machine, its container, and ``ulimit -v``."""
    if sys.platform == "win32":
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    mapped, resident = _numbers_in("/proc/self/statm")[:2] or (0, 0)
    limits = [os.sysconf("SC_PHYS_PAGES") * page, *_cgroup_limits()]
    left = min(limits) - resident * page
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        left = min(left, address_space - mapped * page)
    return max(left, 0)


def _cgroup_limits() -> Iterator[int]:
    """The limits of this process's control group, such as a SLURM job's or a container's, and of those above it."""
    own: dict[str, str] = {}
    for line in _words_in("/proc/self/cgroup"):  # number:controllers:path
        controllers, _, path = line.partition(":")[2].partition(":")
        own |= dict.fromkeys(controllers.split(","), path)
    for controller, (mount, file) in _CGROUPS.items():
        group = Path(own.get(controller, "").lstrip("/"))
        for folder in (group, *group.parents):
            yield from _numbers_in(Path(mount, folder, file))


def _numbers_in(path: str | Path) -> list[int]:
    return [int(word) for word in _words_in(path) if word.isdigit()]  # "max" stands for no limit


def _words_in(path: str | Path) -> list[str]:
    try:
        return Path(path).read_text().split()
    except OSError:  # another system
        return []


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse a job that needs more bytes at its peak than are left, before any of them is allocated."""
    if needed <= _SMALL_JOB or needed <= memory_left():
        return
    gc.collect()  # an earlier fit may be waiting to be freed
    if needed > (left := memory_left()):
        raise ValueError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, over the limit of {left / 1e9:,.1f} GB "
            f"that this process has left. {remedy}"
        )


def check_dense(rows: int, columns: int, what: str, remedy: str, copies: float = 1) -> None:
    """Refuse a job that would need a huge matrix of doubles, or more ``copies`` of it at once than memory holds."""
    if int(rows) * int(columns) > MAX_DENSE_CELLS:
        raise ValueError(
            f"{what} would need a dense {rows:,} x {columns:,} matrix; the limit is {MAX_DENSE_CELLS:,} cells. {remedy}"
        )
    needed = copies * int(rows) * int(columns) * DOUBLE
    check_memory(needed, f"{what}, with a dense {rows:,} x {columns:,} matrix,", remedy)
