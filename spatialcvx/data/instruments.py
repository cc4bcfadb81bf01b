"""Which columns are endogenous, and the instruments H: the exogenous columns, the user's own, and lags of both."""

import re
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..design.encoding import Encoder, as_list, pick
from ..design.formula import FormulaEncoder
from ..design.formula_text import has_dot, mentions
from ..design.standardize import DesignMatrix, aliased
from ..design.tables import Table
from ..diagnostics.instruments import LAG, Instruments
from ..errors import few
from ..rules.rule import matches
from ..sampling.sample import EstimationSample
from ..span import Span
from .dataset import ABSORBED, Dataset
from .read import check_fit_memory

HELD_COPIES = 2.5
"""Of the instruments, at the peak of a fit."""

ILL_CONDITIONED = 1e3
"""A Gram matrix loses the square of this condition number times the rounding: 1e-10."""


def _named(table: Table, instruments: Any) -> tuple[list[str], list[str]]:
    """The instruments that are columns of the table, and those that are terms of a formula, such as np.log(z)."""
    if isinstance(instruments, pd.Series | pd.DataFrame):
        raise ValueError("instruments takes names of columns of X, not their values. Put them in X, and name them.")
    names, items = list(table.frame.columns), as_list(instruments)
    for item in items:
        if isinstance(item, str) and re.fullmatch(r"[^(]+\*\*[^(]+", item) and item not in names:
            meant = re.sub(r"[\w.]+\s*\*\*\s*[\w.]+", r"I(\g<0>)", item)
            raise ValueError(f"instruments has {item!r}, which is not a column. For a power write {meant!r}.")
    terms = [item for item in items if isinstance(item, str) and re.search("[(:]", item) and not matches(item, names)]
    return pick("instruments", [item for item in items if item not in terms], names, {}), terms


def without_instruments(table: Table, instruments: Any, formula: str | None) -> Table:
    """The columns that the model may take: not the instruments, unless the formula names them."""
    columns, terms = _named(table, instruments)
    if terms and formula is None:
        raise ValueError(f"instruments has {few(terms)}, which is not a column. Such a term needs formula= too.")
    unnamed = [name for name in table.frame if not mentions(str(formula or ""), name)]
    for term in terms if has_dot(str(formula)) else ():
        unclear = [name for name in unnamed if mentions(term, name) and name not in columns]
        is_interaction = any(factor.strip() in columns for factor in term.split(":"))  # then its x is the model's
        if unclear and not is_interaction:
            raise ValueError(
                f"The instrument {term!r} reads {few(unclear)}, so it is not clear whether the formula's dot stands "
                f"for that too. Say so, as in '. - {unclear[0]}' or '. + {unclear[0]}'."
            )
    return replace(table, frame=table.frame.drop(columns=[name for name in unnamed if name in columns]))


def instrument_encoder(table: Table, instruments: Any, model: Encoder, endogenous: Any) -> Encoder | None:
    """An instrument must not be made from the present value of y, or of an endogenous variable."""
    columns, terms = _named(table, instruments)
    if not (columns or terms):
        return None
    made = FormulaEncoder(table, " + ".join(terms), True, also=columns) if terms else Encoder(table, columns, True)
    outcomes = _outcome_variables(model, endogenous, table.frame)
    read = made.present_inputs() if isinstance(made, FormulaEncoder) else made.inputs
    if faulty := [name for name in read if name in outcomes]:
        raise ValueError(
            f"The instruments are made from {few(faulty)}, which is the response or is endogenous. Leave those out. "
            "For an interaction, use the instrument in the endogenous variable's place, as in 'z:x'."
        )
    return made


def by_name(wanted: Any, inputs: list[str]) -> Any:
    """Positions in X as names. The model's own columns are fewer, as they lack the instruments."""
    if isinstance(wanted, bool | np.bool_ | None):
        return wanted
    return [
        inputs[int(item)] if isinstance(item, Integral) and 0 <= int(item) < len(inputs) else item
        for item in as_list(wanted)
    ]


def _endogenous_variables(encoder: Encoder, endogenous: Any) -> tuple[list[str], set[str]]:
    """The columns that are named, and the variables of those that have just one."""
    made_from = {name: [each for each in encoder.names if name in encoder.sources[each]] for name in encoder.inputs}
    named = pick("endogenous", endogenous, encoder.names, encoder.groups | made_from)
    variables = {encoder.sources[name][0] for name in named if len(encoder.sources[name]) == 1}
    return named, variables | {item for item in as_list(endogenous) if item in encoder.inputs}


def _outcome_variables(encoder: Encoder, endogenous: Any, frame: pd.DataFrame) -> set[str]:
    """The endogenous variables, and those of the response."""
    left = encoder.left_variables(frame) if isinstance(encoder, FormulaEncoder) else []
    return _endogenous_variables(encoder, endogenous)[1] | set(left)


def endogenous_columns(data: Dataset, endogenous: Any) -> Array:
    """Which of the columns are made from an endogenous variable: its powers, interactions and Durbin lags too."""
    encoder, (named, variables) = data.encoder, _endogenous_variables(data.encoder, endogenous)
    own = np.array([name in named or not variables.isdisjoint(encoder.sources[name]) for name in encoder.names], bool)
    return np.append(own, own[data.lagged])


def with_cautions(data: Dataset, endogenous: Any, w_lags: int) -> Dataset:
    """The data, with what the user should know of the instruments."""
    encoder, is_endogenous = data.encoder, endogenous_columns(data, endogenous)
    outcomes = _outcome_variables(encoder, endogenous, pd.DataFrame(columns=data.inputs))
    data = data.warning(data.about_lagged_instruments(outcomes, is_endogenous))
    space, used = data.matching.space, data.matching.used
    if space is None or not w_lags or space.rows_sum_to_one:
        return data
    own = [column[used] for column in (data.instruments or {}).values()]
    if data.aliased(np.column_stack([data.estimation()[0][:, ~is_endogenous], *own, space.lag(np.ones(space.n))]))[-1]:
        return data
    return data.noting(
        "The weights' row sums differ, so the lagged instruments, and with them the estimates, depend on each column's "
        "origin. To cure that, add those sums to instruments."
    )


def instruments_of(
    data: Dataset, sample: EstimationSample, design: DesignMatrix, is_endogenous: Array, w_lags: int
) -> Instruments:
    """``sample`` has its weights. A lag that repeats other instruments is passed over."""
    used, space, own = data.matching.used, data.matching.space, data.instruments or {}
    values, has_ones = data.estimation()[0], design.centred
    if is_endogenous.any() and not (has_ones or sample.effects):  # an endogenous factor's dummies may hold the level
        has_ones = bool(aliased(np.column_stack([values, np.ones(len(values))]), False)[-1])
    has_level = bool(has_ones or sample.effects)
    varying = design.active[~is_endogenous[design.active]]  # a constant is the level, and has no lag
    base = [*(values[:, j] for j in varying), *(column[used] for column in own.values())]
    _check_own(data, values, base[len(varying) :], list(own))
    steps = 1 + (0 if space is None else w_lags)
    check_fit_memory(len(values), steps * len(base), HELD_COPIES)
    H = np.empty((len(values), steps * len(base) + has_ones), order="F")
    H[:, steps * len(base) :] = 1
    for k, column in enumerate(base):  # a column at a time, which stays in the cache
        for step in range(steps):
            column = space.lag(column) if step and space is not None else column
            np.subtract(column, column.mean() if has_level else 0, out=H[:, step * len(base) + k])
    if sample.effects or not sample.are_alike:
        lengths, H = np.linalg.norm(H, axis=0), sample.transformed(np.zeros(1), H)
        H[:, np.linalg.norm(H, axis=0) <= ABSORBED * lengths] = 0
    span = Span(H)
    if span.rank < H.shape[1] and (first := Span(H[:, : len(base)], independent=True)).condition > ILL_CONDITIONED:
        # Else a nearly collinear column could be lost from its own instruments. Lags commute with this change of basis.
        *blocks, level = np.split(H, len(base) * np.arange(1, steps + 1), axis=1)
        span = Span(np.hstack([*(block @ first.whitener for block in blocks), level]))
    if span.condition > ILL_CONDITIONED:
        span = Span(span.basis)  # a second pass wins back the digits that a Gram matrix loses

    places = {data.columns[j]: k for k, j in enumerate(design.active) if is_endogenous[j]}
    found = Instruments(span, places)
    _check_count(found, design, sample, [LAG] * bool(np.isnan(data.settings.held(sample.process)).any()), list(own))
    return found


def _check_own(data: Dataset, values: Array, own: list[Array], names: list[str]) -> None:
    if not names or data.settings.restored:
        return
    if (faulty := data.aliased(np.column_stack([values, *own]))[-len(names) :]).any():
        raise ValueError(
            f"The instruments {few(np.array(names)[faulty])} are constant, or repeat the model's columns, the other "
            "instruments or any effects. An instrument must be outside the model, and add something. Drop them."
        )


def _check_count(
    instruments: Instruments, design: DesignMatrix, sample: EstimationSample, lag: list[str], own: list[str]
) -> None:
    needed, count = [*lag, *instruments.endogenous], instruments.span.rank
    if not needed:
        return
    if count >= sample.n:
        raise ValueError(
            f"The instruments are as many as the {sample.n:,} sample(s), so they fit {few(needed)} perfectly, and this "
            "would be least squares. Use fewer columns or w_lags, or SpatialLag."
        )
    spare = count - (design.matrix.shape[1] - len(instruments.endogenous))
    if spare < len(needed):  # some columns may repeat others, which a penalty or a rule settles
        exogenous = np.delete(design.matrix, list(instruments.endogenous.values()), axis=1)
        spare = count - Span(exogenous[sample.equations.rows]).rank
    if spare < len(needed):
        raise ValueError(
            f"There are too few instruments for {few(needed, 12)}: {len(needed)} are needed, and "
            f"{few(own, 12) + ' and ' if own else ''}any spatial lags of the exogenous columns give {spare}. "
            f"Name more in instruments={', raise w_lags, or hold rho by rho=' * bool(lag)}."
        )
