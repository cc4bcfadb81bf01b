"""Hold BLAS at one thread for a while."""

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """At its end it restores the setting that it found, which may be the passing one of another thread."""
    return _pools().limit(limits=1, user_api="blas")


def small_products(are_small: bool) -> AbstractContextManager[Any]:
    """BLAS's threads cost more than they gain on small products, and many times more if another core is busy.

    Only the main thread does this, or fits that overlap could leave the setting changed.
    """
    return one_thread() if are_small and threading.current_thread() is threading.main_thread() else nullcontext()
