"""What the estimators share: their arguments, the course of a fit, and its attributes."""

import copy
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ..arrays import Array
from ..data.dataset import Dataset, Estimates, PredictionSample
from ..data.read import REWEIGHTED, check_fit_memory, gap_notes, read_data, read_sample_weight
from ..data.response import find_response, on_formula_scale, warn_against_order
from ..data.rows import read_rows
from ..data.settings import read_settings
from ..design.encoding import Encoder
from ..design.formula import FormulaEncoder
from ..design.tables import Table, geometry_of, is_factor, numbers
from ..errors import few, warn
from ..inference.result import Result, path_table
from ..operator.operator import Operator
from ..process.prediction import NewUnits
from ..process.process import Lag, SpatialProcess
from ..progress import counter, progress_bar
from ..rules.rule import INTERCEPT
from ..terms.term import Term
from ..threads import small_products
from . import checks
from .frozen import behaviour, own_arguments, recording
from .post_estimation import PostEstimation
from .saving.state import REBUILT, fitted_arguments, load_state, rebuild, state_of
from .spec import ModelSpec

PARAMETERS = """weights : libpysal Graph or W, SciPy sparse matrix, array, square DataFrame or Weights, optional
        For the whole study area. None means no spatial term.
    unit : str, optional
        The column, or index level, of X that holds the weights' ids.
    period : str, optional
        The column, or index level, of the periods. X is then a panel, with a row for each unit and period.
    effects : {None, "unit", "period", "both", "random"}
        A panel's fixed effects, which take the place of the intercept; or normal unit effects. None pools the periods.
    dynamic : bool or "own"
        y also depends on its last period's value (``tau``) and, unless "own", on its neighbours' (``eta``).
    absent : {"raise", "unobserved", "gone"}
        A (unit, period) pair with no row is a unit that was not seen, and stays in the graph; or one that did not
        exist then.
    match : {"auto", "label", "position"}
        Match the rows to the weights by their index, or in order. "auto" takes the index if it holds the ids,
        and warns where another reading would give another fit.
    normalize : {"row", None}
    islands : {"keep", "drop"}
        A unit without neighbours has a lag of zero, with a warning, or is left out.
    missing : {"raise", "drop", "keep"}
        What to do with rows that have NaN or infinity. Dropping them restricts the graph, which biases rho.
        "keep" leaves them in the graph and uses what is known of them; the single index and SpatialIV refuse it.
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
class SpatialModel(PostEstimation, BaseEstimator):
    """A loss, a penalty and rules, over a spatial operator."""

    weights: Any = None
    _: KW_ONLY
    unit: Any = None
    period: Any = None
    effects: str | None = None
    dynamic: bool | str = False
    absent: str = "raise"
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
        encoder = twin._encoder(table)
        check_fit_memory(len(table.frame), len(encoder.names), twin._copies(sample_weight is not None))
        data, response = read_data(
            table,
            y,
            sample_weight,
            encoder,
            twin.weights,
            settings,
            twin._read_outcome,
            twin._instruments(table, encoder),
        )
        with small_products(twin._is_light(encoder)):
            data, spec = twin._assemble(data)
            with progress_bar(self.progress, type(self).__name__) as bar:
                result = spec(data.fitted_response(spec.sample), counter(bar))
            result.process.settle()

            self.__dict__.update({name: value for name, value in vars(twin).items() if name.endswith("_")})
            self._data, self._spec, self._result, self._response = data, spec, result, response
            self._arguments, self._functions = fitted_arguments(arguments, data), functions
            self._behaviour = behaviour(result, settings)
            self._geometry = None if (geometry := geometry_of(X)) is None else geometry.copy()
            told = self._fit_warnings(result)
            self._notes = (
                data.matching.notes + gap_notes(data, result.family.wording.weights) + [text for text, _ in told]
            )
            self.n_features_in_ = table.frame.shape[1]
            if table.named:
                self.feature_names_in_ = np.array(data.inputs, dtype=object)
            self._label(result)
        for text, category in told:
            warn(text, category)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "params_")

    def set_params(self, **params: Any) -> Self:
        """Change arguments. A loss or a penalty is copied before it is changed, as other models may hold it too."""
        for name in {key.partition("__")[0] for key in params if "__" in key}:
            if isinstance(term := params.get(name, getattr(self, name, None)), Term):
                params[name] = copy.copy(term)
        return super().set_params(**params)

    def _encoder(self, table: Table) -> Encoder:
        has_effects = self.effects not in (None, "random")  # they hold the level, so a factor needs a reference
        if self.formula is not None:
            return FormulaEncoder(table, self.formula, self.fit_intercept, has_effects=has_effects)
        return Encoder(table, list(table.frame.columns), self.fit_intercept or has_effects)

    def _instruments(self, table: Table, encoder: Encoder) -> Encoder | None:
        return None

    def _copies(self, weighted: bool = False) -> float:
        """How many matrices the size of X a fit holds at once."""
        return REWEIGHTED

    def _is_light(self, encoder: Encoder) -> bool:
        """Whether the fit is only small products, which threads slow down. A log-determinant may well need them."""
        return False

    def _read_outcome(self, y: pd.Series) -> Array:
        """y as numbers, with NaN where it is missing."""
        if is_factor(y) and not pd.api.types.is_numeric_dtype(np.asarray(y)):
            raise ValueError(f"The response {y.name!r} is not numeric. For two classes use SpatialLogit.")
        warn_against_order(y)
        return numbers(y)

    def _assemble(self, data: Dataset) -> tuple[Dataset, ModelSpec]:
        """The data with its Durbin terms, and the model's terms."""
        raise NotImplementedError

    def _process(self, data: Dataset, graph: Operator | None, units: Array) -> SpatialProcess:
        """The model's process on the graph of some ``units``: those of the fit, or of a prediction."""
        return SpatialProcess() if graph is None else Lag(graph)

    def _label(self, result: Result) -> None:
        fit, columns = result.fit, list(result.rules.names.columns)
        self.params_ = pd.Series(result.parameters(result.x), result.parameters.labels)
        places = self.params_.index.get_indexer(columns)
        self.coef_ = self.params_.to_numpy()[places]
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
        params = [result.parameters(point.solution.x) for point in fit.path]
        self.coef_path_ = pd.DataFrame(
            np.array(params)[:, places], pd.Index(self.path_["lam"]), self.params_.index[places]
        )

    def _fit_warnings(self, result: Result) -> list[tuple[str, type[Warning]]]:
        return checks.fit_warnings(result, self._spec.names)

    def _mean(self, new: PredictionSample) -> Array:
        """The part of y that comes from the columns, before it spreads over the graph."""
        return new.values @ self.coef_ + self.intercept_ + new.effects

    def _predicted(self, X: Any, predict: Callable[[NewUnits], Array]) -> Array:
        """A value for each row of X, over the graph of the training units and those; NaN for a row that is left out."""
        data, sample = self._data, self._result.sample
        table = data.read(X, type(self).__name__)
        predicted = np.full(len(table.frame), np.nan)
        for new in data.prediction_samples(table, Estimates(self.params_, getattr(self, "effects_", None))):
            process = self._process(data, new.space, new.units)
            theta = np.multiply([getattr(self, f"{name}_") for name in process.names], process.scales)
            for parameter, value in zip(process.parameters, theta, strict=True):
                if abs(parameter.position(value)) >= 1 and not parameter.closed:
                    raise ValueError(
                        f"{parameter.name} = {value / parameter.scale:.4g} is outside its range on the graph with the "
                        "new units, so the model has no solution there. Fit with normalize='row'."
                    )
            roots = np.ones(len(new.y))
            if not sample.are_alike and new.space is not None:
                # A unit has its rows' mean weight, or else the mean of all.
                weights = np.append(sample.unit_weights, 0.0)[pd.Index(data.units).get_indexer(new.units)]
                roots = np.sqrt(np.where(weights > 0, weights, 1.0))
            predicted[new.rows] = predict(
                NewUnits(process, theta, self._mean(new), new.y, new.wanted, roots, new.offset)
            )
        return predicted

    def _observed(self, X: Any, y: Any) -> pd.Series:
        """The response that goes with the rows of X, for ``score``."""
        self._fitted()
        data = self._data
        table = data.read(X, type(self).__name__)
        response = find_response(y, table, data.encoder, data.weights, y is None)
        return response if y is None else on_formula_scale(response, table, data.encoder, data.y)

    def _scored_rows(self, X: Any, complete: Array) -> Array:
        """The rows of X that ``score`` takes: the ``complete`` ones, unless a gap is an error."""
        data = self._data
        return complete if data.settings.may_leave_rows_out else ~data.lacks_a_past(data.read(X, type(self).__name__))

    def _score_weights(self, X: Any, sample_weight: Any, kept: Array) -> Array | None:
        """Those of the ``kept`` rows of X, matched to it as in ``fit``."""
        if sample_weight is None:
            return None
        data = self._data
        weights = read_sample_weight(sample_weight, data.read(X, type(self).__name__), data.encoder, data.weights)[kept]
        return np.nan_to_num(weights, posinf=0.0) if data.settings.may_leave_rows_out else weights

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
