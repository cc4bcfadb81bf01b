"""The spatial single-index varying-coefficient model."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..arrays import Array
from ..data.dataset import Dataset, PredictionSample
from ..data.durbin import with_durbin
from ..design.encoding import Encoder, as_list, pick
from ..design.formula import FormulaEncoder
from ..design.standardize import DesignMatrix, is_constant
from ..design.tables import Table
from ..errors import SpatialWarning, check_choice, check_count, check_dense, few, warn
from ..inference.result import Result
from ..models import checks
from ..models.continuous import ContinuousModel
from ..models.spec import ModelSpec
from ..progress import shows_progress
from ..rules.rule import INTERCEPT, RHO
from .bands import band_table
from .parameters import IndexColumns, index_map
from .predictor import MARGIN, ORDER
from .spec import IndexSpec

_POLICIES = ("constant", "linear", "raise")
_CURVE_POINTS = 101
# For the check of memory, before BIC has chosen.
_LIKELY_KNOTS = 10


@dataclass(repr=False, eq=False, kw_only=True)
class SpatialSingleIndex(ContinuousModel):
    """y = rho W y + sum_j g_j(u @ alpha) z_j + errors: effects that vary smoothly along one direction.

    alpha has unit length, and its first non-zero entry is positive. With r the residuals and A = I - rho W,
    it minimises, under the rules::

        mean(loss(r)) - (kappa / n) log|A| + sum_j penalty(rms(g_j) sd_j) + sum_k penalty(c |alpha_k| sd_k)

    The penalty drops whole functions, and entries of alpha. A function's lam is scaled by the root of its
    number of coefficients, and c puts an entry of alpha in the units of y.

    Parameters
    ----------
    {parameters}
    loss : {"squared", "lad", "huber", "expsquared", "tukey"} or Loss, such as ``sx.Quantile(0.9)``
    jacobian : bool
        False leaves out log|A|, as the robust paper does. That biases rho.
    heteroskedastic, screen : bool
        As for SpatialLag, but ``screen=True`` is refused.
    index : names or patterns
        The columns u.
    varying : names or patterns, optional
        The columns z; by default all the others. The intercept is one more function, on a constant; a constant
        column of the user's own takes its place.
    basis : {"bspline", "radial"}
    n_knots : "bic" or int
        The number of inner knots.
    extrapolate : {"constant", "linear", "raise"}
        Beyond the fitted range of the index, hold each function at its last value and warn, continue it as a
        straight line, or raise an error.

    Attributes
    ----------
    coef_ : ndarray
        alpha, in the order of ``index``.
    selected_ : list of str
        The columns whose function is not zero.
    index_range_ : tuple of float
        The least and the greatest u @ alpha in the training data.
    n_knots_ : int
    {attributes}
    scale_, gamma_, outliers_
        As for SpatialLag.
    """

    index: Any = None
    varying: Any = None
    basis: str = "bspline"
    n_knots: Any = "bic"
    extrapolate: str = "constant"

    _option = "index"
    _heading = "Index (alpha)"

    def _encoder(self, table: Table) -> Encoder:
        if not as_list(self.index):
            raise ValueError("SpatialSingleIndex needs index=, the columns along which the effects vary.")
        columns = list(table.frame.columns)
        named = [str(name) for name in as_list(self.index) + as_list(self.varying)]
        if self.formula is not None:
            return FormulaEncoder(table, self.formula, self.fit_intercept, [n for n in named if n in columns])
        if self.varying is not None and set(named) <= set(columns):  # the other columns are not read
            columns = [name for name in columns if name in named]
        return Encoder(table, columns, self.fit_intercept)

    def _assemble(self, data: Dataset) -> tuple[Dataset, ModelSpec]:
        check_choice("basis", self.basis, ("bspline", "radial"))
        check_choice("extrapolate", self.extrapolate, _POLICIES)
        n_knots = self._checked_knots()
        family = self._family(data)
        names = data.encoder.names
        groups = data.encoder.groups
        index = pick("index", self.index, names, groups)
        own = [name for name in names if name not in index]
        if self.varying is not None:
            own = pick("varying", self.varying, names, groups)
        data = with_durbin(data, self.durbin, own)
        columns = data.columns
        checks.check_names(columns)
        varying = own + columns[len(names) :]  # the Durbin lags get functions too
        values = data.estimation()[0]
        u = values[:, [columns.index(name) for name in index]]
        z = values[:, [columns.index(name) for name in varying]]
        has_constant = (is_constant(z) & (z[0] != 0)).any()
        intercept = data.encoder.intercept and not has_constant
        _check_columns(index, u, z, intercept, n_knots)

        variables = list(dict.fromkeys([*own, *index, *(names[j] for j in data.lagged)]))
        position = np.array([index.index(name) if name in index else -1 for name in variables])
        functions = list(varying)
        multipliers = z
        if intercept:
            functions.append(INTERCEPT)
            multipliers = np.column_stack([z, np.ones(len(z))])
        index_columns = IndexColumns(index, functions, u.mean(axis=0), u.std(axis=0), position, multipliers)
        spared = pick("unpenalized", self.unpenalized, columns, groups | {INTERCEPT: [], RHO: []})
        return data, IndexSpec(
            data.settings,
            family,
            data.sample(self._process(data, data.matching.space, data.units)),
            DesignMatrix(z, intercept),
            varying,
            spared,
            data.variables(variables, varying),
            self.jacobian,
            index_columns,
            (u - index_columns.mean) / index_columns.scale,
            self.constraints,
            self.basis,
            n_knots,
            data.encoder.blocks_among(index),
            data.unordered,
        )

    def _checked_knots(self) -> int | None:
        """The number of knots, or None for BIC to choose."""
        if isinstance(self.n_knots, str):
            check_choice("n_knots", self.n_knots, ["bic"])
            return None
        return check_count("n_knots", self.n_knots, 0)

    def _label(self, result: Result) -> None:
        super()._label(result)
        own = index_map(result)
        sizes = zip(own.columns.functions, own.sizes(own.x), strict=True)
        self.selected_ = [name for name, size in sizes if size > 0 and name != INTERCEPT]
        self.index_range_ = float(own.index_values.min()), float(own.index_values.max())
        self.n_knots_ = len(own.predictor.basis.knots)

    def functions(self, t: Any = None) -> pd.DataFrame:
        """The fitted functions, a column each, at the values ``t`` of the index u @ alpha.

        By default ``t`` is a grid over ``index_range_``. Beyond that range ``extrapolate`` applies.
        """
        result = index_map(self._fitted())
        low, high = self.index_range_
        at = _read_index(t, np.linspace(low, high, _CURVE_POINTS))
        margin = MARGIN * (high - low)
        beyond = (at < low - margin) | (at > high + margin)
        told = f"{beyond.sum():,} values of the index lie outside its fitted range, {low:.6g} to {high:.6g}"
        check_choice("extrapolate", self.extrapolate, _POLICIES)
        if beyond.any() and self.extrapolate == "raise":
            raise ValueError(f"{told}. Leave them out, or pass extrapolate='constant' or 'linear'.")
        if beyond.any() and self.extrapolate == "constant":
            warn(f"{told}. The functions are held at their last value there; see extrapolate=.")
        inside = at if self.extrapolate == "linear" else np.clip(at, low, high)
        return pd.DataFrame(result.functions(inside), pd.Index(at, name="index"), result.columns.functions)

    @shows_progress
    def bands(self, t: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Pointwise confidence bands for the functions, which allow for the bias of smoothing.

        A band lies around a fit with many more knots and no penalty, so it need not be centred on the estimate,
        though it holds it. It counts the errors of alpha and rho, and keeps a rule on the function's sign.

        Parameters
        ----------
        t : array, optional
            Values of the index u @ alpha; by default a grid over ``index_range_``.
        level : float

        Returns
        -------
        DataFrame
            The columns are (function, ``estimate`` or ``lower`` or ``upper``). They are NaN outside the fitted
            range. So is the band of a dropped function, if the units are too few to fit all the functions again.
        """
        result = self._fitted()
        return band_table(result, _read_index(t, index_map(result).function_grid()), level)

    def _mean(self, new: PredictionSample) -> Array:
        names = index_map(self._fitted()).columns
        frame = pd.DataFrame(new.values, columns=self._data.columns).assign(**{INTERCEPT: 1.0})
        functions = self.functions(frame[names.index].to_numpy() @ self.coef_)
        return np.einsum("ij,ij->i", functions.to_numpy(), frame[names.functions].to_numpy())

    def _fit_warnings(self, result: Result) -> list[tuple[str, type[Warning]]]:
        told = super()._fit_warnings(result)
        if doubt := index_map(result).doubt:
            text = (
                f"The search's starts disagree about alpha: {doubt}. So alpha and the functions may be far off, "
                "whatever their intervals say. Use fewer index columns, see whether another random_state gives the "
                "same alpha, or fit constant effects with SpatialLag."
            )
            told.append((text, SpatialWarning))
        return told

    def _changes(self) -> None:
        if combined := [name for name, each in self._data.user_variables.by_name.items() if not each.is_plain]:
            warn(f"A single-index model has impacts by column only: the terms of {few(combined)} are not combined.")

    def _curve(self, name: str, at: Any) -> NoReturn:
        raise ValueError("In a single-index model a variable's effect depends on the index. See functions().")

    def _own_summary(self) -> tuple[list[str], dict[str, pd.DataFrame], list[str]]:
        own = index_map(self._result)
        functions = pd.DataFrame(own.functions(own.index_values), columns=own.columns.functions)
        kept = functions.any()
        tables = {"Functions": functions.loc[:, kept].agg(["min", "mean", "max"]).T} if kept.any() else {}
        return [f"{own.predictor.basis.kind} basis with {self.n_knots_} knots"], tables, list(functions.columns[~kept])

    def _path_lines(self) -> tuple[list[str], Array, str]:
        own = index_map(self._result)
        sizes, sds = (
            np.array([own.sizes(point.solution.x) for point in self._result.fit.path]),
            own.columns.z.std(axis=0),
        )
        return own.columns.functions, sizes * np.where(sds > 0, sds, 1), "size of function × sd of its column"

    def _mapped(self) -> tuple[dict[str, Array], Array | None]:
        own = index_map(self._result)
        values = dict(zip(own.columns.functions, own.functions(own.index_values).T, strict=True))
        places = own.predictor.u * own.columns.scale if len(own.columns.index) == 2 else None
        return values | {"index": own.index_values}, places


def _read_index(t: Any, default: Array) -> Array:
    if t is None:
        return default
    values = np.ravel(np.asarray(t, float))
    if not np.isfinite(values).all():
        raise ValueError("t has NaN or infinite values. Pass values of the index, within index_range_.")
    return values


def _check_columns(index: list[str], u: Array, z: Array, intercept: bool, n_knots: int | None) -> None:
    """Refuse data that cannot carry smooth functions of an index."""
    if is_constant(u).any():
        raise ValueError(f"The index columns {few(np.array(index)[is_constant(u)])} are constant. Drop them.")
    distinct = len(np.unique(u, axis=0))
    if distinct < ORDER:
        raise ValueError(
            f"The index {few(index)} takes only {distinct} different values, and a smooth function needs {ORDER} or "
            "more. Use SpatialLag with interactions, as in formula='y ~ z * C(group)'."
        )
    if not intercept and not z.any():
        raise ValueError("The model has no functions. Name columns in varying=, or keep the intercept.")
    least = 2 * (ORDER + (n_knots or 0) + 1)  # two units for each coefficient of one function, and for rho
    if len(u) < least:
        raise ValueError(f"These functions need at least {least} units; there are {len(u)}. Use fewer knots.")
    width = (z.shape[1] + 1) * (ORDER + (n_knots or _LIKELY_KNOTS))
    check_dense(len(u), width, "These functions", "Use fewer of them.")
