"""The lag model by instrumental variables."""

from dataclasses import dataclass, replace
from typing import Any, cast

import pandas as pd

from ..arrays import WIDE, Array
from ..data.dataset import Dataset
from ..data.instruments import (
    by_name,
    endogenous_columns,
    instrument_encoder,
    instruments_of,
    with_cautions,
    without_instruments,
)
from ..design.encoding import Encoder
from ..design.tables import Table
from ..diagnostics.instruments import InstrumentTests
from ..errors import check_count, few
from ..families.two_stage import TwoStage
from ..inference.correlated import ErrorKind
from ..operator.operator import Operator
from ..process.process import Lag, SpatialProcess, UnboundedLag
from ..terms.losses import Squared
from .linear_spec import LinearSpec
from .regression import LinearRegression
from .spec import ModelSpec


@dataclass(repr=False, eq=False, kw_only=True)
class SpatialIV(LinearRegression):
    """The spatial lag model by two-stage least squares, for endogenous columns and for errors of unknown form.

    The instruments H are the exogenous columns, those in ``instruments``, and the first ``w_lags`` spatial lags of
    both. With P the projection on H, it minimises, under the rules::

        |P (y - rho W y - X beta)|² / 2n + sum_j penalty(|beta_j| sd_j)

    Selection leaves H as it is. The tables take ``cluster=`` and ``hac=``.

    Parameters
    ----------
    endogenous : names or patterns, optional
        The variables that may go with the errors. So may every term that is made from one, and its Durbin lag.
    instruments : names or patterns, optional
        Columns of X that are not in the model. With a formula they may be terms, such as ``"np.log(z)"`` or ``"z:x"``.
    w_lags : int
    **others
        Those of ``SpatialLag``, with the squared loss.

    Attributes
    ----------
    endogenous_ : list of str
        The columns that were instrumented, besides Wy.
    rho_ : float
        It may lie outside its range, with a warning, unless a rule bounds it or names an impact.
    loglik_, bic_ : float
        There is no likelihood, so the first is NaN. BIC has Sargan's statistic in its place.
    **others
        Those of ``SpatialLag``.
    """

    endogenous: Any = None
    instruments: Any = None
    w_lags: int = 2

    _option = "iv"

    def _encoder(self, table: Table) -> Encoder:
        return super()._encoder(without_instruments(table, self.instruments, self.formula))

    def _instruments(self, table: Table, encoder: Encoder) -> Encoder | None:
        return instrument_encoder(table, self.instruments, encoder, by_name(self.endogenous, list(table.frame)))

    def _is_light(self, encoder: Encoder) -> bool:
        return len(encoder.names) < WIDE

    def _family(self, data: Dataset) -> TwoStage:
        super()._family(data)  # it checks y
        return TwoStage(Squared())

    def _process(self, data: Dataset, graph: Operator | None, units: Array) -> SpatialProcess:
        if graph is None:
            return SpatialProcess()
        return Lag(graph) if data.settings.options.get("impact rule") else UnboundedLag(graph)

    def _assemble(self, data: Dataset) -> tuple[Dataset, ModelSpec]:
        w_lags = check_count("w_lags", self.w_lags, 0)
        for name in ("endogenous", "durbin", "unpenalized") if self.formula is None else ("endogenous",):
            setattr(self, name, by_name(getattr(self, name), data.inputs))  # self is the fit's own twin
        data, spec = cast(tuple[Dataset, LinearSpec], super()._assemble(data))
        if spec.names_an_impact:
            # An impact exists only within rho's range, so that must hold too.
            settings = replace(data.settings, options={**data.settings.options, "impact rule": True})
            data, spec = cast(tuple[Dataset, LinearSpec], super()._assemble(replace(data, settings=settings)))
        sample = spec.sample.given(data.fitted_response(spec.sample), spec.held, True)
        found = instruments_of(data, sample, spec.design, endogenous_columns(data, self.endogenous), w_lags)
        self.endogenous_ = list(found.endogenous)
        if found.endogenous:
            data = data.noting(f"Endogenous: {few(found.endogenous, 25)}.")
        sources = [few(data.instruments, 25)] if data.instruments else []
        lags = f", with {w_lags} spatial lag(s) of each" * bool(w_lags and self.weights is not None)
        data = data.noting(f"Instruments: {' and '.join([*sources, 'the exogenous columns'])}{lags}.")
        return with_cautions(data, self.endogenous, w_lags), replace(spec, family=TwoStage(Squared(), found))

    def _instrument_tests(self) -> InstrumentTests:
        result = self._fitted()
        instruments = cast(TwoStage, result.family).instruments
        assert instruments is not None
        return InstrumentTests(result, instruments)

    def _tests(self) -> pd.DataFrame:
        return self._instrument_tests().table()

    def _advice(self, robust: ErrorKind) -> list[str]:
        return self._instrument_tests().advice(robust)
