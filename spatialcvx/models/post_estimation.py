"""The methods that read a fitted model."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.utils.validation import check_is_fitted

from ..arrays import Array
from ..data.correlated import read_clusters, read_hac
from ..data.dataset import Dataset
from ..data.read import would_take
from ..data.settings import check_flag
from ..diagnostics.advice import advice
from ..diagnostics.diagnosis import Diagnosis
from ..errors import check_choice, warn
from ..inference.bootstrap import Bootstrap, bootstrap
from ..inference.coefficients import coefficient_table
from ..inference.correlated import ErrorKind
from ..inference.effects import effect_table, made_monotone, response_table, ruled_direction
from ..inference.export import final_subproblem
from ..inference.hypotheses import ChiSquareTest, covariance_table, delta, wald
from ..inference.impacts import impact_table, read_horizon
from ..inference.multipliers import rule_table
from ..inference.parallel import as_seed
from ..inference.result import Result
from ..inference.rule_test import RuleTest, assess_rules
from ..process.multiplier import Changes
from ..progress import shows_progress
from ..report.summary import Summary, summarize
from ..report.wording import impact_notes
from .frozen import behaviour
from .panel_fits import other_effects
from .spec import ModelSpec


class PostEstimation:
    """Everything here is computed on demand."""

    _data: Dataset
    _result: Result
    _spec: ModelSpec
    _behaviour: Array | None
    progress: bool | None
    coef_path_: pd.DataFrame

    _heading = "Coefficients"

    def _fitted(self) -> Result:
        check_is_fitted(self)
        if self._behaviour is not None:
            now = behaviour(self._result, self._spec.settings)
            if not np.allclose(now, self._behaviour, atol=0, equal_nan=True):
                warn(
                    "The loss or the penalty has changed since the fit, through a variable that its class reads, so "
                    "this result may be wrong. Fit again, and keep such constants as attributes of the object."
                )
        return self._result

    def _robust(self, robust: Any, cluster: Any, hac: Any = None) -> ErrorKind:
        """The kind of standard error. In a panel the robust one is clustered by unit: with unit effects and few
        periods, White's is not consistent (Stock and Watson, 2008)."""
        check_is_fitted(self)
        robust, result = check_flag("robust", robust), self._result
        is_flag = isinstance(cluster, bool | np.bool_ | None)
        if hac is not None and (cluster if is_flag else True):
            raise ValueError("Pass cluster= or hac=, not both.")
        if hac is None and is_flag and not cluster:
            return robust
        unit = self._spec.settings.unit
        is_unit = isinstance(cluster, str) and cluster in (
            unit,
            unit if "unit" in (self._data.labels or ()) else "unit",
        )
        if hac is None and (is_flag or is_unit) and result.sample.is_clustered:
            return True
        if hac is None and is_flag:
            raise ValueError(
                "cluster needs a panel, fitted with unit= and period=, or the name of a column. "
                "For unequal variances alone use robust=True."
            )
        result.family.check_correlated(result.objective)
        return read_clusters(cluster, self._data) if hac is None else read_hac(hac, self._data)

    @shows_progress
    def coef_table(
        self,
        level: float = 0.95,
        *,
        robust: bool = False,
        cluster: Any = False,
        hac: Any = None,
        conditional: bool = True,
    ) -> pd.DataFrame:
        """Estimates with standard errors and intervals.

        No interval crosses a hard rule.

        Parameters
        ----------
        level : float
            The coverage of ``lower`` to ``upper``.
        robust : bool
            Allow the errors of a continuous response to differ in variance. In a panel it is ``cluster=True``.
        cluster : bool, the name of a column, or Series
            Allow any correlation within clusters. True means a panel's units. Other clusters are for ``SpatialIV``, the
            error model, and linear models with rho held.
        hac : Weights, matrix or libpysal Kernel, optional
            For the same models: allow any correlation between the units that a kernel links. See ``Weights.kernel``.
        conditional : bool
            True takes the selection and the binding rules as given: a coefficient that was dropped or pinned gets
            no figures, and ``note`` says why. Those intervals are too narrow for a weak effect. False allows for
            the selection and for inequality rules, as ``summary()`` does. Its ``z`` and ``p_value`` are those of
            the fit without the penalty, whose estimate is in a last column, ``free_estimate``.

        Returns
        -------
        DataFrame
            By name: ``estimate``, ``std_error``, ``z``, ``p_value``, ``lower``, ``upper`` and ``note``.
        """
        return coefficient_table(
            self._fitted(), level, self._robust(robust, cluster, hac), check_flag("conditional", conditional)
        )

    @shows_progress
    def cov_params(
        self, *, robust: bool = False, cluster: Any = False, hac: Any = None, conditional: bool = True
    ) -> pd.DataFrame:
        """The covariance of ``params_``, labelled. The arguments are those of ``coef_table``.

        Its diagonal has the squares of that table's standard errors, and a parameter that has none is NaN throughout.
        """
        return covariance_table(
            self._fitted(), self._robust(robust, cluster, hac), check_flag("conditional", conditional)
        )

    @shows_progress
    def wald_test(
        self, *hypotheses: Any, robust: bool = False, cluster: Any = False, hac: Any = None, conditional: bool = True
    ) -> ChiSquareTest:
        """Test some equalities together, such as ``"a == b"``, ``"total(c) == 0"`` or ``sx.equal("year*")``.

        They are written as rules are, and may name rho. A pattern or a term may be set to a number, as in
        ``"W_* == 0"`` or ``"indirect(*) == 0"``. The other arguments are those of ``coef_table``; after selection, pass
        ``conditional=False``. That tests the free fit itself, even where it breaks a rule. With many columns its
        ``p_value`` is multiplied as that table's is.

        Returns
        -------
        ChiSquareTest
            With ``statistic``, ``df`` and ``p_value``.
        """
        result, errors = self._fitted(), self._robust(robust, cluster, hac)
        changes = cache(lambda: self._changes() or result.by_column)
        return wald(result, hypotheses, changes, errors, check_flag("conditional", conditional))

    @shows_progress
    def delta_method(
        self,
        function: Callable[[pd.Series], Any],
        level: float = 0.95,
        *,
        robust: bool = False,
        cluster: Any = False,
        hac: Any = None,
        conditional: bool = True,
    ) -> pd.Series | pd.DataFrame:
        """A function of ``params_`` with its standard error and interval: a row like those of ``coef_table``.

        The other arguments are that method's. A function that gives several numbers gets a row for each. ``note`` says
        if it is too curved for the interval, as a ratio is whose denominator may be zero. Rules do not cut the
        interval.
        """
        result, errors = self._fitted(), self._robust(robust, cluster, hac)
        return delta(result, function, level, errors, check_flag("conditional", conditional))

    @shows_progress
    def impacts(
        self,
        *,
        robust: bool = False,
        cluster: Any = False,
        hac: Any = None,
        by: str = "column",
        conditional: bool = True,
        level: float = 0.95,
        horizon: str | int = "short",
    ) -> pd.DataFrame:
        """The average effect of each variable on the unit's own outcome, on the others', and on all.

        They are slopes of E[y]: of a probability, a censored mean or an expected count, and through both the index and
        the functions for the single-index model. A Durbin term counts with its variable.

        Parameters
        ----------
        robust, cluster, hac, conditional, level
            As in ``coef_table``.
        by : {"column", "variable"}
            "variable" combines all the terms that are made from one column of your table: powers, logs, splines
            and interactions. A dummy, or a level of a factor, then has the change from the reference in place of a
            slope; for a binary response, the change in probability.
        horizon : {"short", "long"} or int
            In a dynamic model, the impacts of a lasting change: at once, in the long run, or so many steps of time
            later. 0 is "short". The long run exists only if the process is stable.

        Returns
        -------
        DataFrame
            By name: ``direct``, ``indirect`` and ``total``, and the standard error of each with ``_se``. With
            ``conditional=False`` each also has ``_p_value``, ``_lower``, ``_upper`` and ``_free_estimate``.
            ``attrs["notes"]`` says what they are per unit of.
        """
        return self._impacts(self._robust(robust, cluster, hac), by, conditional, level, horizon=horizon)

    def _impacts(
        self, robust: ErrorKind, by: str, conditional: bool, level: float, in_full: bool = False, horizon: Any = "short"
    ) -> pd.DataFrame:
        result = self._fitted()
        steps = read_horizon(result, horizon)
        check_choice("by", by, ("column", "variable"))
        changes = self._changes() if by == "variable" else None
        parts = []
        if changes is None and result.rules.on_impacts is not None:
            parts = [name for name, each in self._data.user_variables.by_name.items() if not each.is_plain]
        conditional = check_flag("conditional", conditional)
        table = impact_table(result, robust, changes, conditional, level, parts, in_full, steps)
        table.attrs["notes"] = impact_notes(self, by) + table.attrs.get("notes", [])
        return table

    def _changes(self) -> Changes | None:
        """How the columns change with the user's variables. What cannot be combined is warned of."""
        variables = self._data.user_variables
        for note in variables.notes:
            warn(note)
        return variables.changes

    @shows_progress
    def effect(
        self,
        name: str,
        at: Any = None,
        *,
        level: float = 0.95,
        robust: bool = False,
        cluster: Any = False,
        hac: Any = None,
        conditional: bool = True,
        scale: str = "linear",
    ) -> pd.DataFrame:
        """A variable's contribution to Z beta, through all the terms that are made from it.

        It is the mean over the units if all had the given value: what the variable interacts with stays as observed,
        and its Durbin lags move with it. The intervals are pointwise, and monotone if the rules make the curve so.

        Parameters
        ----------
        name : str
            A column of your table.
        at : value or values, optional
            By default a grid over the observed range, or the levels of a factor.
        level, robust, cluster, hac, conditional
            As in ``coef_table``.
        scale : {"linear", "response"}
            For a binary, censored or count response, "response" gives the mean of E[y] over the units, such as the
            mean probability, spillovers included.

        Returns
        -------
        DataFrame
            By value: ``estimate``, ``lower`` and ``upper``; with ``conditional=False``, ``free_estimate`` too.
        """
        result, errors = self._fitted(), self._robust(robust, cluster, hac)
        check_choice("scale", scale, ("linear", "response"))
        if scale == "response" and result.family.has_linear_impacts:
            raise ValueError(
                "scale='response' is for a binary, censored or count response. See impacts() for this one."
            )
        options = level, errors, check_flag("conditional", conditional)

        def table_at(at: Any) -> pd.DataFrame:
            columns, values = self._curve(name, at)
            if scale == "linear":
                return effect_table(result, columns, values, *options)
            return response_table(result, self._data.user_variables.settings(name, values), values, *options)

        table = table_at(at)
        if side := ruled_direction(result, self._curve(name, None)[0], errors):
            return made_monotone(table, side, None if at is None else lambda: table_at(None))
        return table

    def _curve(self, name: str, at: Any) -> tuple[sp.csr_array, pd.Index]:
        return self._data.user_variables.curve(name, at)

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

    @shows_progress
    def test_rules(self, *, robust: bool = False, cluster: Any = False, hac: Any = None) -> RuleTest:
        """Test whether the data contradict the hard rules.

        It compares unpenalised fits with and without them: by the likelihood ratio for a fit by maximum
        likelihood, else by the Wald distance. The null distribution is chi-bar-square, as inequalities need.

        Returns
        -------
        RuleTest
            With ``statistic``, ``p_value`` and ``method``.
        """
        return assess_rules(self._fitted(), self._robust(robust, cluster, hac))

    @shows_progress
    def diagnostics(self) -> pd.DataFrame:
        """The specification tests that apply to the model. A small ``p_value`` speaks against the simpler side.

        ``moran``, ``lm_error``, ``lm_lag``, ``robust_lm_error``, ``robust_lm_lag`` and ``lm_sarma`` test least squares
        on the same columns. ``residual_error`` tests a lag model for error dependence, ``common_factor`` the error
        model against the Durbin model, ``hausman`` the error model's coefficients against those of least squares,
        and ``breusch_pagan`` equal variances. After a penalty, rules or a robust loss, the spatial tests are of
        plain Gaussian fits on the selected columns.

        A panel also has ``effects``, of whether it needs them; ``hausman_effects``, of random against fixed ones; and
        ``pesaran_cd``, of shocks that all its units share.

        ``SpatialIV`` has ``first_stage_Wy`` and one such F test for each endogenous column, ``overidentification``
        and ``anselin_kelejian``.

        A binary, censored or count response has ``no_dependence``, against the model's own process, and the five
        ``lm`` tests, of the fit without dependence.

        Returns
        -------
        DataFrame
            By test: ``statistic``, ``df`` and ``p_value``. ``attrs["notes"]`` says why the others are left out.
        """
        return self._tests()

    def _tests(self) -> pd.DataFrame:
        return self._diagnosis().table()

    def _advice(self, robust: ErrorKind) -> list[str]:
        return advice(self._diagnosis(), robust, partial(would_take, self._data))

    def _diagnosis(self) -> Diagnosis:
        result = self._fitted()
        return Diagnosis(result, self._spec.regressors(result), other_effects(self._spec, self._data, result))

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
            allows for unequal variances. In a panel a unit has one sign for all its periods; for a binary response,
            its latent errors keep their correlation over the periods.
        n_jobs : int, optional
            As in joblib, whose ``parallel_config`` also applies. The numbers do not depend on it.
        random_state : int, optional
            By default the model's own.

        Returns
        -------
        Bootstrap
            With intervals and selection frequencies in ``table``, ``impacts``, and ``bands()`` for functions.
        """
        result = self._fitted()
        seed = result.seed if random_state is None else as_seed(random_state)
        return bootstrap(result, self._spec, n, level, check_flag("wild", wild), n_jobs, seed, self.progress)

    @shows_progress
    def summary(
        self,
        *,
        robust: bool = False,
        cluster: Any = False,
        hac: Any = None,
        conditional: bool = False,
        by: str = "variable",
    ) -> Summary:
        """The fit, its impacts, and what the tests say against it. Print it, or let a notebook show it as HTML.

        The arguments are those of ``impacts``, but the defaults allow for any selection, and give each variable's
        impacts through all its terms.
        """
        result, errors = self._fitted(), self._robust(robust, cluster, hac)
        return summarize(self, result, errors, check_flag("conditional", conditional), by)

    def subproblem(self) -> cp.Problem:
        """A fresh CVXPY problem: the step in the coefficients at the solution, with rho held.

        Its variable ``beta`` follows ``coef_``, in the user's units, beside ``intercept``. For a single-index
        model it has the standardised basis coefficients of each function, then the direction of the index.
        """
        return final_subproblem(self._fitted())

    def _path_lines(self) -> tuple[list[str], Array, str]:
        """For ``plot.path``: the names of the lines, a row of their values for each lam, and what they are."""
        values = self.coef_path_.to_numpy() * self._data.estimation()[0].std(axis=0)
        return list(self.coef_path_.columns), values, "coefficient × sd of its column"

    def _mapped(self) -> tuple[dict[str, Array], Array | None]:
        """For ``plot.map``: the values of its own that each row has, by name; and any coordinates of its own."""
        return {}, None

    def _own_summary(self) -> tuple[list[str], dict[str, pd.DataFrame], list[str]]:
        """For ``summary``: further words on the objective, further tables, and what else selection left out."""
        return [], {}, []
