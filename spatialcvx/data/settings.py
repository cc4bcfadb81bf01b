"""An estimator's arguments, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from numbers import Integral, Real
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..design.encoding import as_list
from ..errors import check_choice, check_count, shorten, warn
from ..fitting.criteria import CRITERIA
from ..fitting.driver import Driver
from ..inference.parallel import as_seed
from ..operator.operator import METHODS, Operator
from ..process.process import SpatialProcess
from ..rules.rule import RHO, RHO_ERROR
from ..solve.engine import Engine
from ..terms.losses import LOSSES, Loss, is_squared, quantile_level
from ..terms.penalties import PENALTIES, has_kink, slope_rises
from ..terms.penalty_algebra import Convex, Penalty, PenaltySum, Summable, as_penalty
from ..terms.term import above, resolve
from .options import refuse_conflicts


@dataclass(frozen=True)
class Settings:
    """The arguments that the models share.

    ``options`` are those of the table of options that the arguments put in use. A ``restored`` fit was saved, and
    is not held to guards that came after it.
    """

    normalize: bool
    keep_islands: bool
    drop_missing: bool
    penalty: PenaltySum | None
    lam: str | float | Sequence[float]
    n_lams: int
    rho: float | None
    standardize: bool
    solver: str | None
    conic: bool
    method: str
    tol: float
    max_iter: int
    seed: int
    formula: str | None = None
    unit: Any = None
    match: str = "auto"
    period: Any = None
    effects: str | None = None
    dynamic: bool | str = False
    absent: str = "raise"
    rho_error: float | None = None
    exposure: Any = None
    refit: bool = False
    keep_missing: bool = False
    heteroskedastic: bool = False
    screen: bool = False
    options: Mapping[str, str | bool] = field(default_factory=dict)
    has_rules: bool = False
    restored: bool = False

    def driver(self) -> Driver:
        return Driver(Engine(self.solver, self.conic), self.tol, self.max_iter)

    def operator(self, links: sp.csr_array) -> Operator:
        return Operator(links, self.normalize, self.method, self.seed)

    def held(self, process: SpatialProcess) -> Array:
        """theta where the user fixed it, and NaN elsewhere."""
        return np.array([getattr(self, name, None) for name in process.names], float) * process.scales

    @property
    def may_leave_rows_out(self) -> bool:
        """Whether the fit may have passed over some rows, which then have no prediction."""
        return self.drop_missing or self.keep_missing or not self.keep_islands or self.absent != "raise"

    @property
    def takes_clusters(self) -> bool:
        """Whether the standard errors may later be clustered by a column of X."""
        in_use = self.options.keys()
        return bool({"iv", "error"} & in_use or ({"lag", "sarar"} & in_use and self.rho is not None))

    @property
    def shrinks(self) -> bool:
        return self.penalty is not None and (isinstance(self.lam, str) or bool(np.max(self.lam) > 0))


def check_flag(name: str, value: Any) -> bool:
    check_choice(name, bool(value) if isinstance(value, np.bool_) else value, (True, False))
    return bool(value)


def read_settings(model: Any, weighted: bool = False) -> Settings:
    """``weighted`` says that ``fit`` was given a sample_weight."""
    check_choice("normalize", model.normalize, ("row", None))
    check_choice("islands", model.islands, ("keep", "drop"))
    check_choice("missing", model.missing, ("raise", "drop", "keep"))
    check_choice("engine", model.engine, ("auto", "conic"))
    check_choice("method", model.method, METHODS)
    check_choice("progress", model.progress, (None, True, False))
    check_choice("match", model.match, ("auto", "label", "position"))
    if model.unit is not None and model.match == "position":
        raise ValueError(f"unit={model.unit!r} matches the rows by label, against match='position'. Leave one out.")
    _check_panel(model)
    check_flag("fit_intercept", model.fit_intercept)
    solver = model.solver.upper() if isinstance(model.solver, str) else model.solver
    if solver is not None:
        check_choice("solver", solver, _installed_solvers())
    penalty, lam = _read_penalty(model.penalty, _read_lam(model.lam))
    settings = Settings(
        normalize=model.normalize == "row",
        keep_islands=model.islands == "keep",
        drop_missing=model.missing == "drop",
        keep_missing=model.missing == "keep",
        heteroskedastic=check_flag("heteroskedastic", getattr(model, "heteroskedastic", False)),
        screen=check_flag("screen", getattr(model, "screen", False)),
        penalty=penalty,
        lam=lam,
        refit=check_flag("refit", model.refit) and penalty is not None,
        n_lams=check_count("n_lams", model.n_lams, 2),
        rho=_read_held(model, RHO),
        rho_error=_read_held(model, RHO_ERROR),
        standardize=check_flag("standardize", model.standardize),
        solver=solver,
        conic=model.engine == "conic",
        method=model.method,
        tol=max(above("tol", model.tol, 0), 1e-11),  # rounding keeps a step from getting any smaller
        max_iter=check_count("max_iter", model.max_iter),
        seed=as_seed(model.random_state),
        formula=model.formula,
        unit=model.unit,
        match=model.match,
        period=model.period,
        effects=model.effects,
        dynamic=model.dynamic,
        absent=model.absent,
        has_rules=model.constraints is not None,
        exposure=getattr(model, "exposure", None),
    )
    options = _options(model, settings) | {"weights": weighted}
    refuse_conflicts(options)
    return replace(settings, options=options)


def _options(model: Any, settings: Settings) -> dict[str, str | bool]:
    """What the arguments alone put in use, of the options that some other refuses."""
    loss = resolve("loss", getattr(model, "loss", "squared"), Loss, LOSSES)
    parts = () if settings.penalty is None else settings.penalty.parts
    has_function = any(isinstance(part.penalty, Convex) for part in parts)
    is_sum = len(parts) > 1 or any(
        part.targets or (isinstance(part.penalty, Penalty) and slope_rises(part.penalty)) for part in parts
    )
    process = getattr(model, "process", "lag")
    check_choice("process", process, ("lag", "error", "sarar"))
    penalty, effects = f"the penalty {settings.penalty!r}", f"effects={settings.effects!r}"
    return {
        model._option: type(model).__name__,
        "error process": process == "error",
        "sarar process": process == "sarar",
        "endogenous": bool(as_list(getattr(model, "endogenous", None))),
        "exposure": settings.exposure is not None,
        "panel": settings.period is not None,
        "unit effects": settings.effects in ("unit", "both") and effects,
        "period effects": settings.effects in ("period", "both") and effects,
        "random effects": settings.effects == "random" and effects,
        "dynamic": settings.dynamic and f"dynamic={settings.dynamic!r}",
        "unobserved": settings.absent == "unobserved",
        "gone": settings.absent == "gone",
        "penalty sum": is_sum and penalty,
        "function penalty": has_function and penalty,
        "robust loss": not is_squared(loss) and f"loss={getattr(model, 'loss', None)!r}",
        "quantile": quantile_level(loss) is not None,
        "held rho": bool(settings.rho) and f"rho={settings.rho}",
        "no jacobian": not check_flag("jacobian", getattr(model, "jacobian", True)),
        "gaps": settings.keep_missing,
        "screen": settings.screen,
        "heteroskedastic": settings.heteroskedastic,
    }


def _check_panel(model: Any) -> None:
    check_choice("effects", model.effects, (None, "unit", "period", "both", "random"))
    check_choice(
        "dynamic", bool(model.dynamic) if isinstance(model.dynamic, np.bool_) else model.dynamic, (False, True, "own")
    )
    check_choice("absent", model.absent, ("raise", "unobserved", "gone"))
    if model.period is None and model.effects is None and not model.dynamic and model.absent == "raise":
        return
    if model.unit is None or model.period is None or model.unit == model.period:
        raise ValueError("A panel needs both unit= and period=: two columns, or index levels, of a long frame.")


def _read_penalty(penalty: Any, lam: Any) -> tuple[PenaltySum | None, Any]:
    """The penalty as a sum that has some part on the path, and the path's lam."""
    if penalty is None:
        if lam not in ("bic", 0.0):
            warn(f"lam={shorten(repr(lam), 60)} has no effect without a penalty. Pass penalty='scad', say.")
        return None, lam
    parts = resolve("penalty", as_penalty(penalty), Summable, PENALTIES)._parts()
    acting = [part for part in parts if part.multiple > 0 and part.lam != 0]
    if not acting:
        return PenaltySum([replace(parts[0], multiple=1.0, lam=None)]), 0.0
    own = [part.lam for part in acting if part.lam is not None]
    if len(own) < len(acting):
        shared = [part.penalty for part in acting if part.lam is None]
        if lam == "plugin" and not any(not isinstance(each, Convex) and has_kink(each) for each in shared):
            raise ValueError(
                "lam='plugin' is a rule for penalties that drop columns. For a ridge or a function use lam='bic'."
            )
        return PenaltySum(acting), lam
    if lam not in ("bic", own[0]):
        warn(f"lam={shorten(repr(lam), 60)} has no effect, as every penalty has its own. Leave out an at().")
    # That is a path of one fit, at the first part's lam.
    shares = zip(acting, own, strict=True)
    return PenaltySum(replace(part, multiple=part.multiple * at / own[0], lam=None) for part, at in shares), own[0]


def _read_held(model: Any, name: str) -> float | None:
    """The value at which a spatial parameter is held, or None to estimate it."""
    value = getattr(model, name, None)
    if value is not None and (not isinstance(value, Real) or not np.isfinite(float(value))):
        raise ValueError(f"{name} must be None, to estimate it, or a finite number; got {shorten(repr(value), 60)}.")
    if model.weights is None:
        if value:
            raise ValueError(f"{name}={value} needs weights. Pass them as the first argument, or leave {name} out.")
        return 0.0
    return None if value is None else float(value)


@cache
def _installed_solvers() -> list[str]:
    return cp.installed_solvers()


def _read_lam(lam: Any) -> str | float | list[float]:
    if isinstance(lam, str):
        check_choice("lam", lam, (*CRITERIA, "cv", "plugin"))
        return lam
    values = np.ravel(np.array(lam, dtype=object))
    if not len(values) or not all(isinstance(v, Real | Integral) and 0 <= float(v) < np.inf for v in values):
        raise ValueError(
            "lam must be 'bic', 'ebic', 'aic', 'cv', 'plugin', a number of at least 0 or a list of such "
            f"numbers; got {shorten(repr(lam), 60)}."
        )
    return float(values[0]) if len(values) == 1 else [float(value) for value in values]
