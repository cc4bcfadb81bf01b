"""``sx.Problem``: the public class, and how it is saved."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import cloudpickle
import cvxpy as cp
import numpy as np

from ..conic.expressions import CVXPY_LOCK, forget_compiled, next_id, nodes_of, reserve_ids
from ..conic.fallback import Fallback
from ..errors import check_count, warn
from ..pickling import unpacked
from ..terms.term import above
from .checks import choose_solvers, explaining_failure, fit_warnings, read_parts
from .loop import Alternation
from .starts import best_fit


class Problem:
    """The spatial lag model y = rho W y + mean + errors, for any affine CVXPY expression as the mean.

    With r = y - rho W y - mean and A = I - rho W, it minimises, under the constraints::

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
    rho : float, optional
        Hold rho at this value.
    normalize : {"row", None}
    jacobian : bool
        False leaves out log|A|, as the robust paper does. That biases rho.

    Attributes
    ----------
    rho, sigma2 : float
        sigma2 is the mean of r²; for a quantile loss, the variance of r; for the logit, 1.
    converged : bool
    history : ndarray
        The objective after each round, counted back from the last, as kappa changes between rounds.
    step : cvxpy.Problem
        The parametrised convex problem that is solved again and again.
    """

    rho: float | None
    sigma2: float | None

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
    ) -> None:
        with CVXPY_LOCK:
            parts = read_parts(
                weights, y, mean, loss, link, penalty, constraints, rho, normalize=normalize, jacobian=jacobian
            )
            self.step = Alternation(Fallback(), 0, parts, parts.loss, parts.spread, parts.penalty).step
        self._parts = parts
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
        above("tol", tol, 0)
        check_count("max_iter", max_iter)
        self._forget()
        with CVXPY_LOCK:
            parts = replace(self._parts)  # without what it cached: the user's parameters may have changed
            solvers = choose_solvers(self.step, solver)
            with explaining_failure(parts, solvers, self.step):
                final, best = best_fit(partial(Alternation, solvers, max_iter), parts, tol)
                if parts.rho is None and parts.space is not None and parts.space.sharpen(best.rho):
                    best = final.run(best, tol)  # log|A| is stochastic on this graph, and needed more probes
                told = fit_warnings(final, best)
            final.convexify(best)
            final.set_rho(best.rho)
            parts.round_zeros(final.scale)
            self.sigma2 = parts.sigma2(best.rho)
        self.step = final.step
        self.rho = best.rho if parts.space is None else best.rho / parts.space.radius
        self.converged = best.converged
        kappa = final.update_sigma2(best) if parts.rho is None else 0.0  # with rho held, log|A| is a constant
        self.history = best.objective(kappa) + np.cumsum([0.0, *best.gains[:0:-1]])[::-1]
        for text, category in told:
            warn(text, category)
        return self

    def _forget(self) -> None:
        self.rho = None
        self.sigma2 = None
        self.converged = False
        self.history = np.zeros(0)

    def __getstate__(self) -> dict[str, Any]:
        """The arguments and the results. The step holds a solver's own objects, and is declared anew."""
        arguments = self._parts.arguments()
        arguments["loss"] = cloudpickle.dumps(arguments["loss"])  # it may be a lambda
        results = {name: value for name, value in vars(self).items() if name not in ("step", "_parts")}
        return {"arguments": arguments, "results": results, "cvxpy_ids": next_id()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_parts" in state:  # version 0.2 saved its attributes as they were
            last = max(getattr(node, "id", 0) for node in nodes_of(state["step"]))
            vars(self).update(state)
            state = self.__getstate__() | {"cvxpy_ids": last + 1}
        reserve_ids(state["cvxpy_ids"])
        arguments: dict[str, Any] = state["arguments"] | {"loss": unpacked(state["arguments"]["loss"])}
        forget_compiled(arguments["mean"], arguments["penalty"], *arguments["constraints"])
        Problem.__init__(self, **arguments)
        vars(self).update(state["results"])

    def __repr__(self) -> str:
        state = "not solved"
        if self.rho is not None:
            state = f"rho={self.rho:.4g}, sigma2={self.sigma2:.4g}, converged={self.converged}"
        return f"<Problem: {len(self._parts.y):,} units, {state}>"
