"""Durbin terms: which columns get a spatial lag, and what the user should know of them."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..design.encoding import pick
from ..design.standardize import is_constant
from ..errors import few
from .dataset import Dataset
from .read import check_fit_memory


def with_durbin(data: Dataset, durbin: Any, default: list[str]) -> Dataset:
    """Add the spatial lags that ``durbin`` asks for; True means those of the ``default`` columns."""
    if durbin is False or durbin is None or durbin is np.False_:
        return data
    if data.weights is None:
        raise ValueError("durbin needs weights. Pass them as the first argument, or leave durbin out.")
    names = data.encoder.names
    by_default = durbin is True or durbin is np.True_
    asked = np.isin(names, default if by_default else pick("durbin", durbin, names, data.encoder.groups))
    lagged = np.flatnonzero(asked & ~is_constant(data.values[data.matching.used]))
    check_fit_memory(len(data.values), len(names) + len(lagged))
    data = replace(data, lagged=lagged)
    data = _without_aliased_lags(data) if by_default else data
    return data.warning(_about_origins(data))


def _without_aliased_lags(data: Dataset) -> Dataset:
    """Leave out, with a note, each lag that is a combination of the lagged columns and of earlier lags."""
    names, count = data.encoder.names, len(data.lagged)
    chosen = np.append(data.lagged, len(names) + np.arange(count))
    repeats = data.aliased(data.estimation()[0][:, chosen], chosen)[count:]
    if not repeats.any():
        return data
    note = f"Aliased with other columns, and left out: {few(f'W_{names[j]}' for j in data.lagged[repeats])}."
    return replace(data.noting(note), lagged=data.lagged[~repeats])


def _about_origins(data: Dataset) -> str | None:
    """Adding c to a column adds c times W's row sums to its lag. Only a column of those can take that up."""
    if not data.lagged.size or not data.lacks_row_sums():
        return None
    cause, other_way = "With islands", "pass islands='drop'"
    if not data.settings.normalize:
        cause, other_way = "With weights that are not normalised", "use normalize='row' without islands"
    call = "weights.lag(np.ones(weights.n)" + (")" if data.settings.normalize else ", normalize=None)")
    return (
        f"{cause}, the Durbin terms make the fit depend on each column's origin and each factor's reference "
        f"level. To cure that, add the lag of a constant as an unpenalised column, {call}, or {other_way}."
    )
