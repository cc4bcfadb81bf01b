"""The checks on what goes into an ``sx.Problem``."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..arrays import Array, as_floats
from ..conic.expressions import nodes_of, summands
from ..data.error_weights import places_in
from ..errors import check_choice, few, shorten
from ..operator.graph import restrict
from ..operator.operator import Operator
from ..process.dependent_errors import ErrorProcess
from ..process.process import Lag, SpatialProcess
from ..rules.rule import RHO, RHO_ERROR
from ..terms.links import Logistic
from ..terms.losses import LOSSES, Loss, is_squared
from ..terms.penalty_algebra import Summable
from ..terms.responses import Censored, Counts, Response, Threshold
from ..terms.term import resolve
from ..weights.frames import as_pandas
from ..weights.weights import Weights, scaled_rho, units_of
from .own_response import OwnResponse
from .parts import AnyLoss, Parts, substitute


@dataclass(frozen=True)
class Arguments:
    """Those of ``sx.Problem``."""

    weights: Any
    y: Any
    mean: Any
    loss: Any
    link: Any
    penalty: Any
    constraints: Any
    rho: Any
    normalize: Any
    jacobian: Any
    process: Any
    response: Any
    missing: Any
    rho_error: Any
    error_weights: Any

    def read(self) -> Parts:
        check_choice("link", self.link, (None, "logit"))
        check_choice("normalize", self.normalize, ("row", None))
        check_choice("jacobian", self.jacobian, (True, False))
        check_choice("process", self.process, ("lag", "error", "sarar"))
        check_choice("missing", self.missing, ("raise", "keep"))
        binary, y = self.link is not None, _read_y(self.y, self.missing == "keep")
        loss = _read_loss(self.loss, len(y))
        self._check_combination(isinstance(loss, Loss) and is_squared(loss), bool(np.isnan(y).any()))
        y, response = (_as_binary(y, "link='logit'"), None) if binary else _read_response(self.response, y)
        process = self._read_process()
        parts = Parts(
            process,
            y,
            _read_mean(self.mean, len(y)),
            Logistic() if binary else loss,
            binary,
            response,
            _read_penalty(self.penalty),
            _read_constraints(self.constraints),
            self._read_held(process),
            self.jacobian and not binary,
        )
        if response is not None:
            _ = parts.guess  # it raises if no model of this kind can be fitted to y
        return parts

    def _check_combination(self, is_squared: bool, has_gaps: bool) -> None:
        has_link, is_latent = self.link is not None, self.response is not None
        refusals = {
            "link='logit' brings its own loss, the logistic one. Leave loss out.": has_link and not is_squared,
            "link= and response= each say how y arises. Give one of them.": has_link and is_latent,
            "response= brings its own likelihood. Leave loss out.": is_latent and not is_squared,
            "response= does not take jacobian=False: log|A| is inside its likelihood. Leave it out.": (
                is_latent and not self.jacobian
            ),
            f"link='logit' does not take process={self.process!r}: each unit's own probability says next to nothing "
            "of dependent errors. Use response='probit'.": has_link and self.process != "lag",
            "missing='keep' does not go with this loss: only least squares can stand in for a missing y. Use the "
            "squared loss, or SpatialLag, which corrects the others.": has_gaps and not is_squared,
            f"process={self.process!r} does not take jacobian=False: rho_error would run to the edge. Leave it out.": (
                self.process != "lag" and not self.jacobian
            ),
            "process='error' has no lag of y. Leave rho out, or pass process='sarar'.": (
                self.process == "error" and _is_given(self.rho)
            ),
            "rho_error is for dependent errors. Pass process='error' or 'sarar', or leave it out.": (
                self.process == "lag" and _is_given(self.rho_error)
            ),
            "error_weights is a second graph, for process='sarar'. Pass that, or leave it out.": (
                self.process != "sarar" and self.error_weights is not None
            ),
            f"process={self.process!r} needs weights. Pass them as the first argument.": (
                self.process != "lag" and self.weights is None
            ),
            f"rho={self.rho} needs weights. Pass them as the first argument, or leave rho out.": (
                self.weights is None and _is_given(self.rho)
            ),
        }
        for text, applies in refusals.items():
            if applies:
                raise ValueError(text)

    def _read_process(self) -> SpatialProcess:
        if self.weights is None:
            return SpatialProcess()
        weights, normalize = Weights(self.weights), self.normalize == "row"
        units = units_of(self.y, weights, "y")
        graph = error_graph = Operator(restrict(weights.sparse, units), normalize)
        if self.error_weights is not None:
            second, labels = Weights(self.error_weights), getattr(self.y, "index", None)
            places = places_in(second, weights, labels if isinstance(labels, pd.Index) else pd.RangeIndex(len(units)))[
                0
            ]
            error_graph = Operator(restrict(second.sparse, places[units]), normalize)
        return Lag(graph) if self.process == "lag" else ErrorProcess(graph, error_graph, self.process == "sarar")

    def _read_held(self, process: SpatialProcess) -> Array:
        given = zip(process.names, process.factors, strict=True)
        values = [(getattr(self, name), graph, name) for name, graph in given]
        return np.array([np.nan if each[0] is None else scaled_rho(*each) for each in values])

    def as_read(self, parts: Parts) -> "Arguments":
        """The same problem, in copies that the caller cannot change. The weights are normalised, and in y's order."""
        graphs = [Weights(graph.radius * graph.W) for graph in parts.process.graphs]
        return replace(
            self,
            weights=graphs[0] if graphs else None,
            error_weights=None if self.error_weights is None else graphs[-1],
            normalize=None,
            y=parts.y,
            mean=parts.mean,
            loss="squared" if parts.binary else parts.loss,
            penalty=parts.penalty,
            constraints=parts.constraints,
        )


def _is_given(rho: Any) -> bool:
    return rho is not None and not (isinstance(rho, Real) and rho == 0)


def _read_y(y: Any, keeps_missing: bool) -> Array:
    try:
        values = as_floats(as_pandas(y)).copy()
    except (TypeError, ValueError):
        raise ValueError("y must be numbers; for a binary model, 0 and 1. Recode it.") from None
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or len(values) < 2:
        raise ValueError(f"y must be a vector with a value for each unit; its shape is {values.shape}.")
    if (bad := np.isinf(values) if keeps_missing else ~np.isfinite(values)).any():
        raise ValueError(
            f"y is NaN or infinite in rows {few(np.flatnonzero(bad))}. With missing='keep' a unit whose y is NaN stays "
            "in the graph."
        )
    if len(known := np.unique(values[~np.isnan(values)])) < 2:
        raise ValueError(
            f"y is constant ({few(known) or 'NaN'}), so there is nothing to explain. Check that it is the right y."
        )
    return values


def _as_binary(y: Array, option: str) -> Array:
    if len(classes := np.unique(y[~np.isnan(y)])) > 2:
        raise ValueError(f"{option} needs a y with two values; it has {few(classes)}. Recode it, or leave that out.")
    return np.where(np.isnan(y), np.nan, y == classes[-1])


def _read_response(response: Any, y: Array) -> tuple[Array, Response | None]:
    if response is None:
        return y, None
    if isinstance(response, Censored):
        return response.checked(y), response
    if isinstance(response, str) and response == "probit":
        return _as_binary(y, "response='probit'"), Threshold()
    if isinstance(response, str) and response == "poisson":
        return Counts().checked(y), Counts()
    if callable(response) and not isinstance(response, type):
        return y, OwnResponse(response, y)
    raise ValueError(
        "response must be 'probit', 'poisson', sx.Censored(lower, upper) or a function loglik(y, z); "
        f"got {shorten(repr(response), 60)}."
    )


def _read_mean(mean: Any, n: int) -> cp.Expression:
    if not isinstance(mean, cp.Expression) or not mean.variables():
        raise ValueError(
            "mean must be a CVXPY expression with variables, such as X @ beta. For a DataFrame write "
            "X.to_numpy() @ beta."
        )
    if not mean.is_affine() or mean.is_complex():
        raise ValueError(
            f"mean is not real and affine in its variables: {_culprit(mean, lambda part: part.is_affine())}. "
            "Expand the data in a basis instead, so that the variables enter linearly."
        )
    if mean.shape not in ((n,), (n, 1), ()):
        raise ValueError(f"Length mismatch: mean has shape {mean.shape} but y has {n} values. Give one for each unit.")
    _check_constructs("mean", mean)
    _check_finite("mean", mean)
    return cp.vec(mean, order="F") if mean.shape else mean + np.zeros(n)


def _read_loss(loss: Any, n: int) -> AnyLoss:
    if not callable(loss) or isinstance(loss, Loss) or (isinstance(loss, type) and issubclass(loss, Loss)):
        return resolve("loss", loss, Loss, LOSSES)
    try:
        summed = loss(cp.Variable(n, name="residual"))
    except Exception as error:
        raise ValueError(f"loss raised {type(error).__name__}: {error} Write it with CVXPY's atoms.") from error
    _check_convex("loss", summed)
    if len(summed.variables()) != 1:
        raise ValueError("loss must be a function of the residual alone. Put other variables in mean or penalty.")
    return loss


def _read_penalty(penalty: Any) -> cp.Expression:
    if penalty is None or (isinstance(penalty, Real) and penalty == 0):
        return cp.Constant(0.0)
    if isinstance(penalty, str | Summable):
        raise ValueError("penalty must say what it acts on: write sx.SCAD().of(beta, lam=0.1), say.")
    if not isinstance(penalty, cp.Expression):
        raise ValueError("penalty must be a CVXPY expression, such as sx.SCAD().of(beta, lam=0.1). Add several with +.")
    _check_convex("penalty", substitute(penalty, lambda applied: cp.sum(applied.sizes)))
    return cp.sum(penalty)


def _read_constraints(constraints: Any) -> list[cp.Constraint]:
    if constraints is None:
        return []
    listed = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    for number, constraint in enumerate(listed):
        if not isinstance(constraint, cp.Constraint):
            raise ValueError(
                f"constraints[{number}] is not a CVXPY constraint: {shorten(repr(constraint), 60)}. For rules in "
                "text take m = sx.to_matrices(rules, names), and pass [m.C @ beta >= m.d, m.E @ beta == m.f]."
            )
        if not constraint.is_dcp():
            raise ValueError(
                f"constraints[{number}] is not convex by CVXPY's DCP rules: {one_line(constraint)}. "
                "Write convex <= concave, or affine == affine."
            )
        _check_constructs(f"constraints[{number}]", constraint)
        _check_finite(f"constraints[{number}]", constraint, infinite_too=False)
    return listed


def _check_convex(name: str, expression: Any) -> None:
    if not isinstance(expression, cp.Expression) or expression.size != 1:
        raise ValueError(f"{name} must give one number, as a CVXPY expression. Sum its entries with cp.sum.")
    _check_constructs(name, expression)
    if not expression.is_convex():
        raise ValueError(
            f"{name} is not convex by CVXPY's DCP rules: {_culprit(expression, lambda part: part.is_convex())}. "
            "The parts that need not be convex are a subclass of sx.Loss, and a penalty's of() with a positive sign. "
            "A Parameter that multiplies a term needs nonneg=True."
        )
    _check_finite(name, expression)


def _check_constructs(name: str, part: Any) -> None:
    """Refuse what the loop cannot evaluate, or put back, between two solves."""
    for node in nodes_of(part):
        if isinstance(node, cp.Problem):
            raise ValueError(
                f"{name} holds a partial_optimize, which sx.Problem cannot take. Put its objective in penalty= and "
                "its constraints in constraints=: all the variables are minimised over anyway."
            )
        if isinstance(node, cp.Variable) and node.attributes["diag"]:
            raise ValueError(f"{name} holds a Variable with diag=True, which sx.Problem cannot take. Use cp.diag(v).")


def _check_finite(name: str, part: Any, infinite_too: bool = True) -> None:
    for constant in part.constants():
        values = constant.value.tocoo().data if sp.issparse(constant.value) else constant.value
        if np.isnan(values).any() or (infinite_too and np.isinf(values).any()):
            raise ValueError(f"The data in {name} have NaN or infinite entries. Fill them in, or drop those units.")


def _culprit(expression: Any, holds: Callable[[cp.Expression], bool]) -> str:
    """The first term of a sum that lacks a property."""
    return one_line(next((term for term in summands(expression) if not holds(term)), expression))


def one_line(part: Any) -> str:
    """The part on one line, with "data" for its longer arrays."""
    return shorten(re.sub(r"\[\[.*?\]\]|\[[^][]{30,}\]", "data", " ".join(str(part).split())), 120)


def read_values(parts: Parts, parameter: Any, values: Any) -> Array | None:
    """The values of ``tune``, rising."""

    def is_in(*expressions: Any) -> bool:
        return any(each is parameter for expression in expressions for each in expression.parameters())

    if not isinstance(parameter, cp.Parameter) or parameter.shape != ():
        raise ValueError(
            f"tune takes a cp.Parameter that is one number; got {shorten(repr(parameter), 60)}. Make one with "
            "lam = cp.Parameter(nonneg=True), and use it in the penalty."
        )
    if is_in(parts.mean) or not is_in(parts.penalty, *parts.constraints):
        where = "is in mean" if is_in(parts.mean) else "is not in this problem"
        raise ValueError(f"The parameter {parameter.name()} {where}. tune takes one of the penalty or of a constraint.")
    if values is None:
        if not is_in(parts.penalty):
            raise ValueError(
                f"The parameter {parameter.name()} is only in a constraint, which has no grid. Pass values=."
            )
        return None
    try:
        found = np.unique(np.asarray(values, float))
    except (TypeError, ValueError):
        found = np.zeros(0)
    if (
        not found.size
        or not np.isfinite(found).all()
        or not np.ndim(values)
        or (parameter.is_nonneg() and found[0] < 0)
    ):
        raise ValueError(
            f"values must be a list of numbers that the parameter can take; got {shorten(repr(values), 60)}."
        )
    return found


def read_expression(name: str, expression: Any, parts: Parts) -> None:
    """Refuse what is no function of the problem's variables."""
    if not isinstance(expression, cp.Expression) or not expression.variables():
        raise ValueError(
            f"{name} must be a CVXPY expression of the problem's variables, such as beta; got "
            f"{shorten(repr(expression), 60)}. Pass the variable, not its value, and join several with cp.hstack."
        )
    own = {id(variable) for variable in parts.variables}
    if foreign := [variable.name() for variable in expression.variables() if id(variable) not in own]:
        raise ValueError(f"{name} has the variables {few(foreign)}, which are not in this problem.")
    if unset := [each.name() for each in expression.parameters() if each.value is None]:
        raise ValueError(f"{name} has the parameters {few(unset)}, which have no value. Set them.")


def read_names(names: Any, expression: cp.Expression, count: int) -> list[str]:
    """By default they are the variable's name, with each entry's place."""
    if names is None:
        has_name = isinstance(expression, cp.Variable) and expression.name() not in (RHO, RHO_ERROR)
        name = expression.name() if has_name else "entry"
        return [name] if count == 1 else [f"{name}[{k}]" for k in range(count)]
    listed = [names] if isinstance(names, str) else list(names)
    if len(set(listed)) != count or len(listed) != count or {RHO, RHO_ERROR} & set(listed):
        raise ValueError(f"names must be {count} different names, other than rho; got {few(listed)}.")
    return listed
