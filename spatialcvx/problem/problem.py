"""``sx.Problem``: the public class, and how it is saved."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Self

import cloudpickle
import cvxpy as cp
import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from ..arrays import Array
from ..conic.expressions import CVXPY_LOCK, forget_compiled, next_id, nodes_of, reserve_ids
from ..conic.fallback import Fallback
from ..errors import SpatialWarning, check_choice, check_count, warn
from ..fitting.criteria import CRITERIA
from ..inference.bootstrap import Bootstrap, impact_table
from ..inference.covariance import critical_value
from ..inference.impacts import KINDS
from ..inference.parallel import as_seed
from ..pickling import unpacked
from ..progress import counter, progress_bar
from ..rules.rule import RHO, RHO_ERROR
from ..terms.term import above
from ..weights.weights import Weights
from .checks import Arguments, read_expression, read_names, read_values
from .data_terms import Estimate
from .face import Face
from .loop import Alternation
from .outcome import choose_solvers, explaining_failure, fit_warnings
from .own_response import OwnResponse
from .parts import Parts
from .resampling import ProblemBootstrap, Refit, bootstrap
from .solved import Solved, impacts
from .starts import Prepared, Stage, best_fit, prepare
from .tuning import Path, grid, largest_df, path_table, typical_value

DECLARED = ("step", "_parts", "_arguments", "_solved")

USERS_OWN = ("loss", "response")
"""These arguments may be lambdas, which only cloudpickle can save."""


class Problem:
    """A spatial model, such as y = rho W y + mean + errors, for any affine CVXPY expression as the mean.

    For that one, with r = y - rho W y - mean and A = I - rho W, it minimises, under the constraints::

        mean(loss(r)) - (kappa / n) log|A| + penalty

    where kappa = mean(r loss'(r)) at the solution. That is the estimators' objective with
    ``standardize=False``. The estimates are left in the variables' ``value``.

    Parameters
    ----------
    weights : Weights, or anything that it takes; None for no spatial term
    y : array or Series
        In the order of the mean's entries. A Series is matched by label to weights that have ids.
    mean : CVXPY expression
        No intercept is added.
    loss : str, Loss or callable
        As in ``SpatialLag``, or a function from the residuals to their summed loss, convex by DCP.
    link : {None, "logit"}
        "logit" is the model of ``SpatialLogit(ridge=0)``, for a y with two values.
    penalty : CVXPY expression, optional
        A sum of convex expressions and of terms such as ``sx.SCAD().of(beta, lam=0.1)``.
    constraints : list of CVXPY constraints, optional
    rho, rho_error : float, optional
        Hold it at this value.
    normalize : {"row", None}
    jacobian : bool
        False leaves out log|A|, as the robust paper does. That biases rho.
    process : {"lag", "error", "sarar"}
    response : {"probit", "poisson"}, Censored or callable, optional
        A latent z follows the process, and y is seen through this. A function ``loglik(y, z)`` gives each unit's
        log-likelihood from two NumPy arrays, and must be concave in z.
    missing : {"raise", "keep"}
        "keep" leaves a unit whose y is NaN in the graph.
    error_weights : Weights, optional
        The errors' own graph, under "sarar".

    Attributes
    ----------
    rho, rho_error, sigma2 : float
        sigma2 is the mean of r²; for a quantile loss, the variance of r; for a binary y, 1.
    converged : bool
    history : ndarray
        The objective after each round, counted back from the last, as kappa changes between rounds.
    step : cvxpy.Problem
        The parametrised convex problem that is solved again and again.
    """

    rho: float | None
    rho_error: float | None
    sigma2: float | None
    _solved: Solved | None

    def __init__(
        self,
        weights: Any,
        y: Any,
        mean: cp.Expression,
        *,
        loss: Any = "squared",
        link: str | None = None,
        penalty: cp.Expression | None = None,
        constraints: Sequence[cp.Constraint] | None = None,
        rho: float | None = None,
        normalize: str | None = "row",
        jacobian: bool = True,
        process: str = "lag",
        response: Any = None,
        missing: str = "raise",
        rho_error: float | None = None,
        error_weights: Any = None,
    ) -> None:
        model = weights, y, mean, loss, link, penalty, constraints, rho, normalize, jacobian
        arguments = Arguments(*model, process, response, missing, rho_error, error_weights)
        with CVXPY_LOCK:
            parts = arguments.read()
            self.step = Alternation(Fallback(), 0, parts, parts.loss, parts.spread, parts.penalty).step
        self._parts, self._arguments = parts, arguments.as_read(parts)
        self._forget()

    def solve(self, solver: str | None = None, *, tol: float = 1e-6, max_iter: int = 200) -> Self:
        """Find the estimates, and return the problem.

        Parameters
        ----------
        solver : str, optional
            The CVXPY solver to try first. If it fails, Clarabel, ECOS and OSQP are tried, with a warning.
        tol : float
            Stop when a round lowers the objective by less than tol² times the loss.
        max_iter : int
            The most rounds.
        """
        _check_stopping(tol, max_iter)
        with self._solving(solver, max_iter) as (stage, parts):
            prepared = prepare(stage, parts, tol)
            told = self._finish(prepared, best_fit(prepared, tol), tol)
        for text, category in told:
            warn(text, category)
        return self

    def tune(
        self,
        parameter: cp.Parameter,
        values: Sequence[float] | None = None,
        criterion: str = "bic",
        *,
        solver: str | None = None,
        tol: float = 1e-6,
        max_iter: int = 200,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Solve along a path of values, and leave the parameter and the problem at the best.

        Parameters
        ----------
        parameter : cvxpy.Parameter
            One number in the penalty; or, with ``values``, in a constraint.
        values : list of float, optional
            By default 20, from where the penalty has done all that it can to where it is lost in the noise.
        criterion : {"bic", "ebic", "aic", "cv"}
        solver, tol, max_iter
            As in ``solve``. Only the chosen fit is done to ``tol``.

        Returns
        -------
        DataFrame
            A row for each value, from the strongest penalty: ``lam``, ``rho``, any ``rho_error``, ``df`` and the
            criteria. They are NaN where the model has grown too large to judge.
        """
        check_choice("criterion", criterion, (*CRITERIA, "cv"))
        _check_stopping(tol, max_iter)
        given, before = read_values(self._parts, parameter, values), parameter.value
        parameter.value = 1.0 if given is None else given[0]
        try:
            with self._solving(solver, max_iter) as (stage, parts), progress_bar(progress, "tune") as bar:
                typical, rises = typical_value(parts, parameter, given)
                parameter.value = typical
                prepared = prepare(stage, parts, tol)
                lams = grid(prepared, parameter, typical, rises) if given is None else given[:: -1 if rises else 1]
                path = Path(prepared, parameter, lams, counter(bar))
                fits, best, cv = path.choose(criterion, largest_df(parts, given is None))
                told = self._finish(prepared, path.refined(best, fits[best], tol).estimate, tol)
                table = path_table(lams, fits | {best: self._fit}, cv)
        except BaseException as error:
            error.add_note(f"tune had reached {parameter.name()} = {parameter.value:.4g}.")
            parameter.value = before
            self._forget()
            raise
        if parts.is_wide and best == max(fits) and (given is None or len(fits) < len(lams)):
            text = (
                f"{criterion} still falls at the end of the path, with {self.df:.0f} degrees of freedom for {parts.n} "
                "units, so it has found no minimum. Try criterion='ebic' or 'cv'."
            )
            told.append((text, SpatialWarning))
        for text, category in told:
            warn(text, category)
        return table

    @contextmanager
    def _solving(self, solver: str | None, max_iter: int) -> Iterator[tuple[Stage, Parts]]:
        self._forget()
        with CVXPY_LOCK:
            parts = replace(self._parts, kept={})  # the user's parameters may have changed
            solvers = choose_solvers(parts, self.step, solver)
            with explaining_failure(parts, solvers, self.step):
                yield partial(Alternation, solvers, max_iter), parts

    def _finish(self, prepared: Prepared, best: Estimate, tol: float) -> list[tuple[str, type[Warning]]]:
        """Take a solution as the result, and give the warnings about it."""
        final, parts = prepared.final, prepared.final.parts
        if parts.estimates_theta and parts.process.sharpen(best.theta):
            best = final.run(best, tol)  # log|A| is stochastic on this graph, and needed more probes
        told = fit_warnings(final, best)
        final.convexify(best)
        final.data.set_theta(best.theta)
        Face(parts, final.data.scale).round()
        self._solved = Solved.of(final, final.evaluate(best.theta, best.sites), prepared.ratio)
        theta = parts.in_users_units(best.theta)
        self.rho, self.rho_error = theta.get(RHO, 0.0), theta.get(RHO_ERROR, 0.0)
        self.step, self.sigma2, self.converged = final.step, final.data.sigma2(best), best.converged
        self.history = best.objective(final.data.kappa(best)) + np.cumsum([0.0, *best.gains[:0:-1]])[::-1]
        return told

    def _forget(self) -> None:
        self.rho = self.rho_error = self.sigma2 = self._solved = None
        self.converged = False
        self.history = np.zeros(0)

    @property
    def _fit(self) -> Solved:
        if self._solved is None:
            state = "is not solved yet" if self.rho is None else "was saved by a version that kept only its estimates"
            raise NotFittedError(f"This Problem {state}. Call solve() or tune() first.")
        return self._solved

    @property
    def loglik(self) -> float:
        """The log-likelihood. For a continuous y it is the Gaussian one, whatever the loss."""
        return self._fit.loglik

    @property
    def df(self) -> float:
        """Stein's degrees of freedom of the mean, plus one for each of rho, rho_error and sigma² that is estimated."""
        return self._fit.score.df

    @property
    def bic(self) -> float:
        """-2 loglik + df log n; for a robust loss, its analogue."""
        return self._fit.score.plain("bic")

    def bootstrap(
        self,
        n: int = 200,
        of: cp.Expression | None = None,
        *,
        names: Sequence[str] | None = None,
        level: float = 0.95,
        interval: str | None = None,
        draw: Callable[[Array, np.random.Generator], Any] | None = None,
        random_state: Any = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Draw y from the fit ``n`` times, and solve again. Parameters such as lam keep their values.

        Parameters
        ----------
        of : CVXPY expression, optional
            What to report beside rho. Join several with ``cp.hstack``.
        names : list of str, optional
            One for each of its entries.
        interval : {"percentile", "basic"}, optional
            By default the first, as in the estimators; but with a penalty and over n/2 variables (n/3 under a robust
            loss) the second, which allows for the penalty's bias. A basic interval may cross a constraint.
        draw : callable, optional
            For a response of your own, ``draw(z, generator)`` gives y.
        """
        solved = self._fit
        critical_value(level)
        check_choice("interval", interval, (None, "percentile", "basic"))
        interval = interval or ("basic" if solved.parts.is_wide else "percentile")
        if isinstance(solved.parts.response, OwnResponse) != callable(draw):
            raise ValueError(
                "A response of your own, and only that, needs draw=: a log-likelihood does not say how to draw y. "
                "For a binomial pass draw=lambda z, generator: generator.binomial(trials, expit(z))."
            )
        if of is not None:
            read_expression("of", of, solved.parts)
        labels = [] if of is None else read_names(names, of, of.size)
        return bootstrap(solved, of, labels, n, level, interval, draw, as_seed(random_state), progress)

    def impacts(
        self, expression: cp.Expression, names: Sequence[str] | None = None, bootstrap: Bootstrap | None = None
    ) -> pd.DataFrame:
        """The ``direct``, ``indirect`` and ``total`` impacts of the columns that have these coefficients.

        They are mean slopes on the scale of y; for a response of your own, on that of z.

        Parameters
        ----------
        expression : CVXPY expression
            The coefficients. With an entry for each unit it is one slope that varies, unless it has as many
            ``names``. A matrix has a column for each such slope.
        bootstrap : Bootstrap, optional
            One of this fit. It adds each impact's ``_se``, ``_lower`` and ``_upper``.
        """
        solved, n = self._fit, len(self._parts.y)
        read_expression("expression", expression, solved.parts)
        rows = n if expression.shape[:1] == (n,) and (names is None or len(names) != expression.size) else 1
        labels, fits = read_names(names, expression, expression.size // rows), [Refit.of(solved)]
        if bootstrap is not None:
            if not isinstance(bootstrap, ProblemBootstrap) or not fits[0].equals(Refit(*bootstrap._fits[0])):
                raise ValueError("bootstrap is not of this fit. Pass what bootstrap() gave after the last solve.")
            fits += [Refit(*each) for each in bootstrap._fits[1:]]

        def at(fit: Refit) -> Array:
            fit.put(solved)
            return impacts(
                solved.parts, fit.theta, fit.sigma2, np.asarray(expression.value).reshape((rows, -1), order="F")
            )

        with solved.restored():
            own, *draws = map(at, fits)
        if not isinstance(bootstrap, ProblemBootstrap):
            return pd.DataFrame(own.T + 0.0, labels, list(KINDS))
        return impact_table(own, np.array(draws), labels, bootstrap.level, bootstrap.interval == "basic")

    def predict(self, conditional: bool = False) -> Array:
        """E[y] for each unit, whether its y is known or not; for a response of your own, E[z].

        If ``conditional``, it is given the other units' y.
        """
        check_choice("conditional", conditional, (False, True))
        return self._fit.predict(conditional)

    def __getstate__(self) -> dict[str, Any]:
        """The arguments and the results. The step holds a solver's own objects, and is declared anew."""
        arguments = dict(vars(self._arguments))
        arguments |= {name: cloudpickle.dumps(arguments[name]) for name in USERS_OWN}
        results = {name: value for name, value in vars(self).items() if name not in DECLARED}
        solved = None if self._solved is None else self._solved.saved()
        return {"arguments": arguments, "results": results, "solved": solved, "cvxpy_ids": next_id()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_parts" in state:
            state = _from_attributes(state)
        reserve_ids(state["cvxpy_ids"])
        arguments = {
            name: unpacked(value) if name in USERS_OWN else value for name, value in state["arguments"].items()
        }
        forget_compiled(arguments["mean"], arguments["penalty"], *arguments["constraints"])
        Problem.__init__(self, **arguments)
        self.rho_error = None if state["results"]["rho"] is None else 0.0
        vars(self).update(state["results"])
        if state.get("solved") is not None:
            with CVXPY_LOCK:
                self._solved = Solved.opened(replace(self._parts, kept={}), state["solved"])  # parameters may differ

    def __repr__(self) -> str:
        state = "not solved"
        if self.rho is not None:
            state = f"rho={self.rho:.4g}, " + f"rho_error={self.rho_error:.4g}, " * self._parts.has_dependent_errors
            state += f"sigma2={self.sigma2:.4g}, converged={self.converged}"
        return f"<Problem: {len(self._parts.y):,} units, {state}>"


def _from_attributes(state: dict[str, Any]) -> dict[str, Any]:
    """Version 0.2 saved its attributes as they were."""
    parts, last = state["_parts"], max(getattr(node, "id", 0) for node in nodes_of(state["step"]))
    space = parts.space
    arguments = {name: getattr(parts, name) for name in ("y", "mean", "penalty", "constraints", "jacobian")} | {
        "weights": None if space is None else Weights(space.radius * space.W),
        "loss": "squared" if parts.binary else parts.loss,
        "link": "logit" if parts.binary else None,
        "rho": parts.rho if space is None or parts.rho is None else parts.rho / space.radius,
        "normalize": None,
    }
    results = {name: value for name, value in state.items() if name not in DECLARED}
    return {"arguments": arguments, "results": results, "cvxpy_ids": last + 1}


def _check_stopping(tol: float, max_iter: int) -> None:
    above("tol", tol, 0)
    check_count("max_iter", max_iter)
