"""The methods that read a fitted model."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ..data.settings import check_flag
from ..inference.bootstrap import Bootstrap, bootstrap
from ..inference.coefficients import coefficient_table
from ..inference.diagnostics import Diagnosis
from ..inference.export import final_subproblem
from ..inference.impacts import impact_table
from ..inference.multipliers import rule_table
from ..inference.parallel import as_seed
from ..inference.result import Result
from ..inference.rule_test import RuleTest, assess_rules
from ..report.summary import Summary, summarize
from .spec import ModelSpec


class Findings:
    """Everything here is computed on demand."""

    _result: Result
    _spec: ModelSpec
    progress: bool | None

    def _fitted(self) -> Result:
        check_is_fitted(self)
        return self._result

    def coef_table(self, level: float = 0.95, *, robust: bool = False) -> pd.DataFrame:
        """Estimates with standard errors and intervals.

        A coefficient that was dropped, or that a rule pins, has none, and ``note`` says why. After selection
        the intervals are conditional on it.

        Parameters
        ----------
        level : float
            The coverage of ``lower`` to ``upper``.
        robust : bool
            Allow the errors of a continuous response to differ in variance.

        Returns
        -------
        DataFrame
            By name: ``estimate``, ``std_error``, ``z``, ``p_value``, ``lower``, ``upper`` and ``note``.
        """
        return coefficient_table(self._fitted(), level, check_flag("robust", robust))

    def impacts(self, *, robust: bool = False) -> pd.DataFrame:
        """The average effect of each variable on the unit's own outcome, on the others', and on all.

        They are slopes: of probabilities for the logit, and through both the index and the functions for
        the single-index model. A Durbin term counts with its variable.

        Returns
        -------
        DataFrame
            By name: ``direct``, ``indirect`` and ``total``, and the standard error of each with ``_se``.
        """
        return impact_table(self._fitted(), check_flag("robust", robust))

    def rule_report(self, *, parts: bool = False) -> pd.DataFrame:
        """Which rules bind, and what they cost.

        Parameters
        ----------
        parts : bool
            Give a row to each comparison of a rule that has several. Otherwise a rule has the least slack
            and the summed multiplier of its comparisons.

        Returns
        -------
        DataFrame
            By rule: ``binding``; ``slack``, in the rule's own units and negative where a soft rule is broken;
            and ``multiplier``, the rise in ``objective_`` for each unit by which an inequality is tightened
            or the right side of an equality is raised.
        """
        return rule_table(self._fitted(), check_flag("parts", parts))

    def test_rules(self, *, robust: bool = False) -> RuleTest:
        """Test whether the data contradict the hard rules.

        It compares unpenalised fits with and without them: by the likelihood ratio for Gaussian maximum
        likelihood, else by the Wald distance. The null distribution is chi-bar-square, as inequalities need.

        Returns
        -------
        RuleTest
            With ``statistic``, ``p_value`` and ``method``.
        """
        return assess_rules(self._fitted(), check_flag("robust", robust))

    def diagnostics(self) -> pd.DataFrame:
        """The specification tests that apply to the model. A small ``p_value`` speaks against the simpler side.

        ``moran``, ``lm_error``, ``lm_lag``, ``robust_lm_error``, ``robust_lm_lag`` and ``lm_sarma`` test least squares
        on the same columns. ``residual_error`` tests a lag model for error dependence, ``common_factor`` the error
        model against the Durbin model, ``hausman`` the error model's coefficients against those of least squares,
        and ``breusch_pagan`` equal variances. After a penalty, rules or a robust loss, the spatial tests are of
        plain Gaussian fits on the selected columns.

        Returns
        -------
        DataFrame
            By test: ``statistic``, ``df`` and ``p_value``. ``attrs["notes"]`` says why the others are left out.
        """
        return self._diagnosis().table()

    def _diagnosis(self) -> Diagnosis:
        result = self._fitted()
        return Diagnosis(result, self._spec.regressors(result))

    def bootstrap(
        self,
        n: int = 200,
        *,
        level: float = 0.95,
        wild: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> Bootstrap:
        """Simulate y from the fitted model ``n`` times and repeat the whole fit, selection included.

        Parameters
        ----------
        n : int
        level : float
        wild : bool
            For a continuous response, flip the signs of the residuals in place of resampling them. That
            allows for unequal variances.
        n_jobs : int, optional
            As in joblib, whose ``parallel_config`` also applies. The numbers do not depend on it.
        random_state : int, optional
            By default the model's own.

        Returns
        -------
        Bootstrap
            With intervals and selection frequencies in ``table``, and ``bands()`` for functions.
        """
        result = self._fitted()
        seed = result.seed if random_state is None else as_seed(random_state)
        return bootstrap(result, self._spec, n, level, check_flag("wild", wild), n_jobs, seed, self.progress)

    def summary(self, *, robust: bool = False) -> Summary:
        """The fit on one screen. Print it, or let a notebook show it as HTML."""
        return summarize(self, self._fitted(), check_flag("robust", robust))

    def subproblem(self) -> cp.Problem:
        """A fresh CVXPY problem: the step in the coefficients at the solution, with rho held.

        Its variable ``beta`` follows ``coef_``, in the user's units, beside ``intercept``. For a single-index
        model it has the standardised basis coefficients of each function, then the direction of the index.
        """
        return final_subproblem(self._fitted())
