"""Pickles that name only public things, hold the user's own functions and classes, and change nothing when loaded."""

import copyreg
import io
import pickle
import pkgutil
from collections.abc import Callable
from functools import partial
from typing import Any

PACKAGE = __name__.partition(".")[0]


class Call:
    """It is unpickled as ``function(*arguments)``."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function = function
        self.arguments = arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


class _Blank:
    """Makes an empty instance of a public class. In a pickle it finds the class by its public name."""

    def __init__(self, kind: type) -> None:
        self.kind = kind

    def __call__(self) -> Any:
        return object.__new__(self.kind)

    def __reduce__(self) -> tuple[Any, ...]:
        by_name = Call(pkgutil.resolve_name, f"{PACKAGE}:{self.kind.__name__}")
        return partial, (copyreg.__newobj__, by_name)  # type: ignore[attr-defined]


def pickle_by_public_name(item: Any) -> None:
    """Make the pickles of a public function, or of a public class's instances, free of where the code lives."""
    if not isinstance(item, type):
        item.__module__ = PACKAGE  # for a class that would hide its source from ``inspect``
    elif not issubclass(item, BaseException):
        copyreg.pickle(item, lambda instance: (_Blank(type(instance)), (), instance.__getstate__()))


class _Unpickler(pickle.Unpickler):
    """cloudpickle stores a script's class by value. If that class is alive here, loading would overwrite its
    methods with copies that no longer see the script's variables. So a class that has its methods is left alone."""

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if not (module.startswith("cloudpickle") and name == "_class_setstate"):
            return found

        def fill(kind: type, state: tuple[dict[str, Any], Any]) -> type:
            is_alive = any(callable(value) and key in vars(kind) for key, value in state[0].items())
            return kind if is_alive else found(kind, state)

        return fill


def unpacked(value: Any) -> Any:
    """What cloudpickle made these bytes of. Any other value is returned as it is."""
    return _Unpickler(io.BytesIO(value)).load() if isinstance(value, bytes) else value
