"""What the three estimators share: their arguments, the course of a fit, and its attributes."""

from __future__ import annotations

import copy
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ..arrays import Array
from ..data.dataset import Dataset, PredictionData
from ..data.durbin import with_durbin
from ..data.gaps import (
    case_options,
    gap_notes,
    observed_rows,
    read_case_weights,
    unit_cases,
    warn_of_unseen,
    with_cases,
)
from ..data.matching import complete_rows, draw_sample
from ..data.memory import REWEIGHTED, check_fit_memory
from ..data.options import refuse_conflicts, rule_options
from ..data.panel import about_lags, draw_panel
from ..data.response import find_response, on_formula_scale
from ..data.rows import Rows, read_rows, warn_of_codes
from ..data.settings import Settings, read_settings
from ..design.encoding import Encoder, pick, warn_of_ordered_contrasts
from ..design.formula import FormulaEncoder
from ..design.standardize import Design
from ..design.tables import Table, geometry_of
from ..errors import collecting, few, warn
from ..inference.result import Result, path_table
from ..operator.operator import Operator
from ..process.process import Lag, SpatialProcess
from ..progress import progress_bar
from ..rules.conflicts import check_feasible
from ..rules.rule import INTERCEPT, RHO, Names
from ..rules.ruleset import compile_rules
from ..sampling.panel_operator import cross_section_of, rows_sum_to_one
from ..terms.term import Term
from . import checks
from .frozen import behaviour, own_arguments, recording
from .linear_spec import LinearSpec, impact_rows
from .post_estimation import Findings
from .saving.state import REBUILT, fitted_arguments, load_state, rebuild, state_of
from .spec import ModelSpec

PARAMETERS = """weights : libpysal Graph or W, SciPy sparse matrix, array, square DataFrame or Weights, optional
        For the whole study area. None means no spatial term.
    unit : str, optional
        The column, or index level, of X that holds the weights' ids.
    period : str, optional
        The column, or index level, of the periods. X is then a balanced panel, with a row for each unit and period.
    effects : {None, "unit", "period", "both"}
        A panel's fixed effects, which take the place of the intercept. None pools the periods.
    match : {"auto", "label", "position"}
        Match the rows to the weights by their index, or in order. "auto" takes the index if it holds the ids,
        and warns where another reading would give another fit.
    normalize : {"row", None}
    islands : {"keep", "drop"}
        A unit without neighbours has a lag of zero, with a warning, or is left out.
    missing : {"raise", "drop", "keep"}
        What to do with rows that have NaN or infinity. Dropping them restricts the graph, which biases rho.
        "keep" leaves them in the graph and uses what is known of them; the logit and the single index refuse it.
    penalty : {None, "lasso", "adaptive_lasso", "scad", "mcp", "ridge"} or Penalty
        Or a sum, such as ``sx.SCAD().on(sx.groups()) + sx.Ridge().at(0.1)``.
    refit : bool
        Estimate the selected model again without the penalty. ``path_`` keeps the penalised fits.
    lam : {"bic", "ebic", "aic", "cv", "plugin"}, float or list of float
        The strength of the penalty, or how to choose it. BIC chooses from a list.
    n_lams : int
        The size of the grid of lam.
    unpenalized : names or patterns, optional
        Columns that are never shrunk.
    constraints : rule or list of rules, optional
    rho : float, optional
        Hold rho at this value.
    fit_intercept : bool
    standardize : bool
        Penalise the coefficients of columns scaled to unit standard deviation. Results are always in the
        user's units.
    durbin : bool, or names or patterns
        Add the spatial lags of these columns, as ``W_name``.
    formula : str, optional
        Such as ``"price ~ rooms + C(district)"``; then call ``fit(frame)``.
    solver : str, optional
        A solver installed in CVXPY, to try first. The fit falls back on Clarabel, ECOS and OSQP.
    engine : {"auto", "conic"}
        "conic" sends every step to CVXPY, on the loss's own atoms where it has them.
    method : {"auto", "eigen", "lu", "series"}
        How to find log|A| and the traces. "eigen" and "lu" are exact; "auto" chooses by size and structure.
    tol : float
        Stop when a round moves the fitted values by less than this share of the residuals' size.
    max_iter : int
        The most rounds for one value of lam.
    random_state : int, optional
        Seeds starts, probes, tests and the bootstrap. None is the same as 0.
    progress : bool, optional
        Show a progress bar on stderr while fitting or reading the fit. By default it appears after a few seconds."""

ATTRIBUTES = """params_ : Series
        The estimates by name, with ``Intercept`` and ``rho``.
    rho_, sigma2_, loglik_, df_, bic_, lam_, objective_ : float
    path_ : DataFrame
        A row for each lam, from the largest: the size of the model, rho, and the criteria.
    coef_path_ : DataFrame
        The coefficients, in the same rows.
    residuals_ : Series
        In the order of X, with NaN for rows that were left out.
    converged_ : bool
    n_iter_ : int
    history_ : ndarray
        The objective after each round at the chosen lam."""


@dataclass(repr=False, eq=False)
class SpatialModel(Findings, BaseEstimator):
    """A loss, a penalty and rules, over a spatial operator."""

    weights: Any = None
    _: KW_ONLY
    unit: Any = None
    period: Any = None
    effects: str | None = None
    match: str = "auto"
    normalize: str | None = "row"
    islands: str = "keep"
    missing: str = "raise"
    penalty: Any = None
    lam: Any = "bic"
    refit: bool = False
    n_lams: int = 50
    unpenalized: Any = None
    constraints: Any = None
    rho: float | None = None
    fit_intercept: bool = True
    standardize: bool = True
    durbin: Any = False
    formula: str | None = None
    solver: str | None = None
    engine: str = "auto"
    method: str = "auto"
    tol: float = 1e-9
    max_iter: int = 1000
    random_state: Any = None
    progress: bool | None = None

    _option: ClassVar[str]
    """The model's key in the table of options."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__doc__:
            cls.__doc__ = cls.__doc__.replace("{parameters}", PARAMETERS).replace("{attributes}", ATTRIBUTES)

    def fit(self, X: Any, y: Any = None, **refused: Any) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : table (pandas, GeoPandas, polars or Arrow) or array
            A row for each unit. If the weights have ids, its index or the column ``unit`` says which.
        y : Series or array
            Matched to X by label if both have labels. Leave it out if the formula has a left side.
        **refused
            This model takes no ``sample_weight``.
        """
        if unknown := refused.keys() - {"sample_weight"}:
            raise TypeError(f"{type(self).__name__}.fit() got an unexpected keyword argument {few(sorted(unknown))}.")
        return self._fit(X, y, refused.get("sample_weight"))

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> Self:
        for name in [name for name in vars(self) if name.endswith("_") and not name.startswith("_")]:
            delattr(self, name)  # a fit that fails must not leave an earlier one behind
        self.__dict__.pop("_record", None)

        # The work is done by a twin with its own copy of the arguments, which the user cannot reach.
        arguments = own_arguments(self)
        recorded, functions = recording(arguments)
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self), **recorded)
        settings = read_settings(twin, sample_weight is not None)
        table = read_rows(X, settings)
        data, response = twin._read(table, y, sample_weight, settings)
        data, spec = twin._assemble(data)
        with progress_bar(self.progress, type(self).__name__) as bar:
            result = spec(data.fitted_response(), bar.update)
        result.process.settle()

        self.__dict__.update({name: value for name, value in vars(twin).items() if name.endswith("_")})
        self._data, self._spec, self._result, self._response = data, spec, result, response
        self._arguments, self._functions = fitted_arguments(arguments, data), functions
        self._behaviour = behaviour(result.family.loss, settings)
        self._geometry = None if (geometry := geometry_of(X)) is None else geometry.copy()
        told = checks.caveats(result, spec.names)
        self._notes = data.sample.notes + gap_notes(data) + [text for text, _ in told]
        self.n_features_in_ = table.frame.shape[1]
        if table.named:
            self.feature_names_in_ = np.array(data.inputs, dtype=object)
        self._label(result)
        for text, category in told:
            warn(text, category)
        return self

    def _read(self, table: Rows, y: Any, sample_weight: Any, settings: Settings) -> tuple[Dataset, str]:
        """The training data, and the name of the response."""
        weights, encoder = self.weights, self._encoder(table)
        check_fit_memory(len(table.frame), len(encoder.names), self._copies(sample_weight is not None))
        response = find_response(y, table, encoder, weights)
        values, outcome = encoder(table), self._read_outcome(response)
        blocks = [(encoder.names, values), ([str(response.name)], outcome[:, None])]
        if sample_weight is not None:
            sample_weight = read_case_weights(sample_weight, table, encoder, weights)
            blocks.append((["sample_weight"], sample_weight[:, None]))
        complete = complete_rows(table, blocks, settings, encoder.lacks_a_past(table))
        sample = (draw_sample if settings.period is None else draw_panel)(table, complete, weights, settings)
        if weights is not None and settings.match == "auto":
            warn_of_codes(table, weights)
        if encoder.restrict(table, observed_rows(sample, outcome)):
            with collecting():  # the warning about lost levels is for predictions
                values = encoder(table, lost_as_gaps=settings.keep_missing)
        data = with_cases(Dataset.build(settings, weights, encoder, table, sample, values, outcome), sample_weight)
        refuse_conflicts({**settings.options, **case_options(data)})
        warn_of_unseen(data)
        warn_of_ordered_contrasts(data.unordered)
        return data.noting(about_lags(data, table)), str(response.name)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "params_")

    def set_params(self, **params: Any) -> Self:
        """Change arguments. A loss or a penalty is copied before it is changed, as other models may hold it too."""
        for name in {key.partition("__")[0] for key in params if "__" in key}:
            if isinstance(term := params.get(name, getattr(self, name, None)), Term):
                params[name] = copy.copy(term)
        return super().set_params(**params)

    def _encoder(self, table: Table) -> Encoder:
        has_effects = self.effects is not None  # they hold the level, so a factor needs a reference
        if self.formula is not None:
            return FormulaEncoder(table, self.formula, self.fit_intercept, has_effects=has_effects)
        return Encoder(table, list(table.frame.columns), self.fit_intercept or has_effects)

    def _copies(self, weighted: bool = False) -> float:
        """How many matrices the size of X a fit holds at once."""
        return REWEIGHTED

    def _read_outcome(self, y: pd.Series) -> Array:
        """y as numbers, with NaN where it is missing."""
        raise NotImplementedError

    def _assemble(self, data: Dataset) -> tuple[Dataset, ModelSpec]:
        """The data with its Durbin terms, and the model's terms."""
        raise NotImplementedError

    def _process(self, data: Dataset, graph: Operator | None, units: Array) -> SpatialProcess:
        """The model's process on the graph of some ``units``: those of the fit, or of a prediction."""
        return SpatialProcess() if graph is None else Lag(graph)

    def _linear_parts(self, data: Dataset) -> tuple[Dataset, LinearSpec]:
        """The data with its Durbin terms, and the terms that the lag and logit models share."""
        data = with_durbin(data, self.durbin, data.encoder.names)
        columns, intercept = data.columns, data.encoder.intercept
        if data.lagged.size:
            check_fit_memory(len(data.values), len(columns), self._copies())
        space, panel = data.sample.space, data.panel
        process = self._process(data, space and cross_section_of(space), data.units)
        uneven = not all(map(rows_sum_to_one, process.graphs))
        refuse_conflicts({**data.settings.options, "row sums": uneven})
        values = data.fitted_columns()
        has_effects = panel is not None and panel.has_effects
        if panel is not None:
            process = process.over(panel)
            intercept = intercept and not has_effects
        checks.check_names(columns, process.names)
        if not columns and not intercept and not (has_effects and process.names):
            raise ValueError("The model has no columns. Give it at least one that varies.")
        extra = [INTERCEPT, *process.names] if intercept else list(process.names)
        blocks = data.encoder.blocks_among(columns)
        names = Names(columns, extra, blocks=blocks, shapes=data.shapes, unordered=data.unordered)
        rules = compile_rules(self.constraints, names)
        refuse_conflicts({**data.settings.options, **rule_options(rules)})
        check_feasible(rules)
        case_weights, lacking = unit_cases(data)
        counted = np.where(lacking, 0.0, case_weights)
        design = Design(values, intercept, has_effects, None if np.all(counted == 1) else counted)
        checks.check_idle(rules, design.idle, design.idle[values[0, design.idle] != 0])
        never_shrunk: dict[str, list[str]] = {name: [] for name in (INTERCEPT, RHO, *process.names)}
        spared = pick("unpenalized", self.unpenalized, columns, data.encoder.groups | never_shrunk)
        variables = data.variables(data.encoder.names, columns)
        on_impacts, priors = impact_rows(rules, process, data)
        return data, LinearSpec(data.settings, process, design, columns, spared, variables, rules, on_impacts, priors)

    def _label(self, result: Result) -> None:
        fit, columns = result.fit, list(result.rules.names.columns)
        self.params_ = pd.Series(result.params(result.x), result.labels)
        self.coef_ = self.params_[columns].to_numpy(copy=True)
        self.intercept_ = float(self.params_.get(INTERCEPT, 0.0))
        self.selected_ = [name for name, value in zip(columns, self.coef_, strict=True) if value != 0]
        self.rho_ = 0.0
        for name, value in result.spatial_params(result.x).items():
            setattr(self, f"{name}_", value)
        self.sigma2_ = result.family.sigma2(result)
        self.residuals_ = self._data.by_row(result.observed_residuals, "residual")
        self.loglik_ = result.loglik
        self.df_ = fit.score.df
        self.bic_ = fit.score.plain("bic")
        self.lam_ = fit.lam
        self.history_ = fit.history * result.spread**2
        self.objective_ = float(self.history_[-1])
        self.converged_ = fit.solution.converged
        self.n_iter_ = len(self.history_)
        self.path_ = path_table(result, self.lam)
        params = [result.params(point.solution.x) for point in fit.path]
        self.coef_path_ = pd.DataFrame(np.array(params), pd.Index(self.path_["lam"]), result.labels)[columns]

    def _scene(self, X: Any) -> tuple[PredictionData, SpatialProcess, Array]:
        """The units of X among the training units, the process on their graph, and the fitted theta on its scale."""
        self._fitted()
        return self._staged(self._data.scene(self._data.read(X, type(self).__name__)))

    def _staged(self, scene: PredictionData) -> tuple[PredictionData, SpatialProcess, Array]:
        process = self._process(self._data, scene.space, scene.units)
        fitted = [getattr(self, f"{name}_") for name in process.names]
        theta = np.multiply(fitted, process.radii)
        for name, value, scaled in zip(process.names, fitted, theta, strict=True):
            if abs(scaled) >= 1:
                raise ValueError(
                    f"{name} = {value:.4g} is outside its range on the graph with the new units, so the model has no "
                    "solution there. Fit with normalize='row'."
                )
        return scene, process, theta

    def _observed(self, X: Any, y: Any) -> pd.Series:
        """The response that goes with the rows of X, for ``score``."""
        self._fitted()
        data = self._data
        table = data.read(X, type(self).__name__)
        response = find_response(y, table, data.encoder, data.weights, y is None)
        return response if y is None else on_formula_scale(response, table, data.encoder, data.y)

    def _score_weights(self, X: Any, sample_weight: Any, kept: Array) -> Array | None:
        """Those of the ``kept`` rows of X, matched to it as in ``fit``."""
        if sample_weight is None:
            return None
        data = self._data
        return read_case_weights(sample_weight, data.read(X, type(self).__name__), data.encoder, data.weights)[kept]

    def __getstate__(self) -> dict[str, Any]:
        return state_of(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        load_state(self, state)

    if not TYPE_CHECKING:  # or a type checker would let any attribute pass

        def __getattr__(self, name: str) -> Any:
            """A loaded model gets its private parts back when one is first needed."""
            record = vars(self).get("_record")
            if name not in REBUILT or record is None:
                return object.__getattribute__(self, name)
            rebuild(self, record)
            return vars(self)[name]
