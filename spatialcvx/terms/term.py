"""What losses and penalties have in common."""

import inspect
from collections.abc import Mapping
from numbers import Real
from typing import Any, Self, TypeVar

from ..errors import check_choice


class Term:
    """A part of the objective. Its repr shows its constructor's arguments."""

    def _arguments(self) -> dict[str, Any]:
        names = inspect.signature(type(self).__init__).parameters
        return {name: getattr(self, name) for name in names if name in vars(self)}

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({shown})"

    def set_params(self, **changes: Any) -> Self:
        """Change arguments, as scikit-learn does for a grid over ``penalty__a``."""
        vars(self).update(vars(type(self)(**self._arguments() | changes)))
        return self


T = TypeVar("T", bound=Term)


def resolve(argument: str, value: Any, base: type[T], named: Mapping[str, type[T]]) -> T:
    """The term that an estimator's argument stands for."""
    if isinstance(value, base):
        return value
    if isinstance(value, type) and issubclass(value, base):
        raise ValueError(f"{argument} takes an object, not a class: write {value.__name__}().")
    check_choice(argument, value, list(named))
    return named[value]()


def above(name: str, value: Any, low: float) -> float:
    """Check a tuning constant."""
    if not isinstance(value, Real) or not low < float(value) < float("inf"):
        raise ValueError(f"{name} must be a number above {low:g}; got {value!r}.")
    return float(value)
