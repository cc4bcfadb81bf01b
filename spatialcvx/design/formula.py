"""Columns from a formula, through formulaic."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.materializers import PandasMaterializer
from formulaic.materializers.types import EvaluatedFactor, FactorValues
from formulaic.parser.types import Factor, Term
from formulaic.transforms.contrasts import TreatmentContrasts

from ..arrays import Array
from ..errors import check_dense, shorten, suggest
from .encoding import COPIES, FEWER_COLUMNS, Encoder, find_levels, warn_of_twins
from .factors import Evaluated, FactorCode
from .formula_code import OLD_READING
from .formula_text import left_code, right_text, split_sides, warn_of_idle_powers, warn_of_precedence
from .tables import OBJECT, Table
from .timeline import History


class FormulaEncoder(Encoder):
    """The right side of a formula. ``also`` are further columns of the table to pass through.

    All that it knows is in its ``record``. ``levels`` and ``lost`` are by factor, such as ``C(zone)``. The columns
    that are ``left_out`` are in formulaic's spec, but not among ``names``.
    """

    formula: str
    spec: ModelSpec
    left_state: dict[str, Any]
    history: History
    left_out: list[str]

    def __init__(
        self, table: Table, formula: str, intercept: bool, also: Sequence[str] = (), has_effects: bool = False
    ) -> None:
        """Without ``intercept`` there is none. With effects the columns are coded as for one, whatever is said."""
        if not isinstance(formula, str):
            raise ValueError(f"formula must be text such as 'price ~ rooms'; got {shorten(repr(formula), 60)}.")
        self.formula, self.lost, self.left_state, self.left_out = formula, {}, {}, []
        columns = list(table.frame.columns)
        with self._explained(columns):
            warn_of_precedence(formula)
            left = self._left(table.frame)
            terms = self._right(table.frame, [] if left is None else left.reads, also)
            if has_effects or not intercept:
                terms = [*Formula("1" if has_effects else "0"), *(term for term in terms if str(term) != "1")]
            right = SimpleFormula(list(dict.fromkeys(terms)))
            codes = codes_of(right, columns)
            every = [*codes.values(), *filter(None, [left])]
            self.history = History.of(table, every)
            state: dict[str, Any] = {}
            factors = {
                factor: self.history.evaluate(code, table.frame, state, table.keys) for factor, code in codes.items()
            }
            self.history.warn_of_row_order(every, table)
        self.inputs = [name for name in columns if any(name in code.reads for code in codes.values())]
        self._learn(right, state, factors, np.arange(len(table.frame)))
        for name, found in self.levels.items():
            warn_of_twins(name, found)

    def record(self) -> dict[str, Any]:
        names = "formula", "spec", "inputs", "lost", "left_state", "left_out"
        return {name: getattr(self, name) for name in names} | {"history": self.history.frame}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        """``left_state`` is what a transform on the left, such as scale(y), learnt."""
        made = cls.__new__(cls)
        later: dict[str, Any] = {"lost": {}, "left_state": {}, "left_out": []}
        vars(made).update({**later, **record, "history": History(record.get("history"))})
        made._describe()
        return made

    @staticmethod
    def mark_old_reading(record: dict[str, Any]) -> None:
        """Make a record of version 0.2 or earlier keep the reading that it was fitted with."""
        record["spec"].transform_state[OLD_READING] = {}
        record["left_state"] = record.get("left_state", {}) | {OLD_READING: {}}

    def _left(self, frame: pd.DataFrame, known_only: bool = True) -> FactorCode | None:
        """The left side. Unless ``known_only``, every name in it counts as a column, whether or not it is there."""
        text = split_sides(self.formula)[0]
        if not text:
            return None
        if OLD_READING in self.left_state:  # it was a list of terms, of which one was left
            factors, lookup = Formula(f"{text} ~ 1").lhs[0].factors, Factor.EvalMethod.LOOKUP
            code = " * ".join(f"`{each.expr}`" if each.eval_method is lookup else each.expr for each in factors)
        else:
            code = left_code(text, list(frame.columns), _flags(frame) if "^" in text else [])
        return FactorCode(Factor(code, eval_method="python"), list(frame.columns) if known_only else None)

    def _right(self, frame: pd.DataFrame, response: list[str], also: Sequence[str]) -> list[Term]:
        """The terms. A dot stands for all the columns but those of the ``response``."""
        text = right_text(split_sides(self.formula)[1], _flags(frame) if "^" in self.formula else [])
        others = [name for name in frame.columns if name not in response]
        parsed = Formula(f"~ {text}" if text.strip() else "1", _context={"__formulaic_variables_available__": others})
        if not isinstance(parsed, SimpleFormula):
            raise SyntaxError("it has parts split by '|'. Write one sum, with C(name) for fixed effects.")
        warn_of_idle_powers(text)
        # Further columns become terms without passing through the parser, so that no name is read as code.
        return [*parsed, *(Term([Factor(name, eval_method="lookup")]) for name in also)]

    def lagging(self) -> list[FactorCode]:
        """The factors on the right that have a lag."""
        return [code for code in codes_of(self.spec.terms, self.inputs).values() if code.lags]

    def present_inputs(self) -> list[str]:
        """The columns that the right side reads in the same row, and not only through a lag."""
        codes = codes_of(self.spec.terms, self.inputs).values()
        return [name for name in self.inputs if any(name in code.reads_now for code in codes)]

    def lacks_a_past(self, table: Table) -> Array:
        if self.history.frame is None:
            return super().lacks_a_past(table)
        left = self._left(table.frame, known_only=False)
        states = [(code, self.spec.transform_state) for code in self.lagging()]
        return self.history.lacks_a_past(states if left is None else [*states, (left, self.left_state)], table)

    def _learn(self, right: Any, state: dict[str, Any], factors: dict[Factor, Evaluated], rows: Array) -> None:
        """Have formulaic lay out the columns for the levels in ``rows``. It needs no data for that."""
        categories = {
            factor: pd.Categorical([], find_levels(made.values, rows))
            for factor, made in factors.items()
            if made.is_categorical
        }
        widths = {factor: len(made.values) for factor, made in factors.items() if isinstance(made.values, dict)}
        widths |= {factor: len(empty.categories) for factor, empty in categories.items()}
        width = sum(math.prod(widths.get(factor, 1) for factor in term.factors) for term in right)
        check_dense(len(rows), width, "This formula", FEWER_COLUMNS, COPIES)
        with self._explained():
            blank = ModelSpec(formula=right, transform_state=state, na_action="ignore", output="numpy")
            self.spec = _materialize(blank, factors, rows[:0], categories).model_spec
        self._describe()

    def _describe(self) -> None:
        """Read the names, levels and terms off formulaic's spec."""
        self.intercept = any(str(term) == "1" for term in self.spec.terms)
        self.levels = {
            name: pd.Index(state["categories"], tupleize_cols=False)
            for name, (_, state) in self.spec.encoder_state.items()
            if "categories" in state
        }
        self.names, self.groups, self.blocks, self.sources = [], {}, {}, {}
        aliases = {}
        for term, scoped, every in self.spec.structure or ():
            if str(term) == "1":
                continue
            columns = self.kept(every)
            name = ":".join(factor.expr for factor in term.factors)
            codes = list(codes_of([term], self.inputs).values())
            variables = [column for column in self.inputs if any(column in code.reads for code in codes)]
            self.names += columns
            self.groups[name] = list(columns)
            self.sources |= dict.fromkeys(columns, variables)
            block = self._with_references(scoped, columns)
            if len(block) > 1:
                self.blocks[name] = block
            if len(codes) == 1 and codes[0].subject is not None:
                aliases[codes[0].subject] = list(columns)
        self.groups = aliases | self.groups

    def kept(self, columns: Sequence[str]) -> list[str]:
        left_out = set(self.left_out)
        return [name for name in columns if name not in left_out]

    def leave_out(self, columns: list[str]) -> None:
        self.left_out = columns
        self._describe()

    def terms_and_columns(self) -> list[tuple[set[Factor], list[str]]]:
        """The factors of each term, and the columns that it makes."""
        parts = (part for part in self.spec.structure or () if str(part.term) != "1")
        return [(set(part.term.factors), self.kept(part.columns)) for part in parts]

    def is_at_a_base(self, column: str) -> bool:
        """Whether a column is of a level that the formula names as the reference, as C(year, Treatment(2019)) does."""
        states = {factor: self.spec.encoder_state[factor][1]["contrasts"].contrasts for factor in self.levels}
        return any(f"{factor}[{getattr(each, 'base', None)}]" in column for factor, each in states.items())

    def _with_references(self, scoped: Sequence[Any], columns: list[str]) -> list[str]:
        """The columns of a term, together with those that formulaic left out as references."""
        if len(scoped) != 1 or not columns:
            return list(columns)
        labels = [self._labels(part.factor.expr, part.reduced, columns) for part in scoped[0].factors]
        full = [":".join(reversed(combination)) for combination in itertools.product(*reversed(labels))]
        return full if set(columns) <= set(full) else list(columns)

    def _labels(self, factor: str, reduced: bool, columns: list[str]) -> list[str]:
        if factor in self.levels:
            state = self.spec.encoder_state[factor][1]
            has_reference = reduced and isinstance(state["contrasts"].contrasts, TreatmentContrasts)
            prefix = "T." if has_reference else ""
            return [f"{factor}[{prefix}{level}]" for level in state["categories"]]
        if factor.startswith("bs("):  # the first B-spline is left out, as the first level is
            used = [int(k) for name in columns for k in re.findall(re.escape(factor) + r"\[(\d+)\]", name)]
            return [f"{factor}[{k}]" for k in range(max(used, default=0) + 1)]
        return [factor]

    @contextmanager
    def _explained(self, columns: Sequence[str] = ()) -> Iterator[None]:
        try:
            yield
        except (MemoryError, Warning):
            raise
        except Exception as error:  # a formula is Python, and can raise anything
            told = re.sub(r"\x1b\[[\d;]*m", "", str(error))  # formulaic colours its messages
            unknown = re.fullmatch(r"name '(.*)' is not defined|'(.*)'", told)
            if unknown and isinstance(error, NameError | KeyError):
                name = unknown[1] or unknown[2]
                told = (
                    f"{name!r} is neither a column nor a function of formulaic or np. {suggest(name, columns)} "
                    "Inside a function, put a name with dots or spaces in backticks."
                )
            raise ValueError(f"Cannot use the formula {shorten(self.formula)!r}: {shorten(told, 600)}") from None

    def evaluate(
        self, frame: pd.DataFrame, codes: dict[Factor, FactorCode] | None = None, keys: pd.MultiIndex | None = None
    ) -> dict[Factor, Evaluated]:
        """Some factors, by default all, with what their transforms learnt in training."""
        with self._explained(list(frame.columns)):
            return {
                factor: self.history.evaluate(
                    code, frame, self.spec.transform_state, keys, self._is_categorical(factor)
                )
                for factor, code in (codes or codes_of(self.spec.terms, self.inputs)).items()
            }

    def _is_categorical(self, factor: Factor) -> bool:
        kind = self.spec.encoder_state.get(factor.expr, [None])[0]
        return kind is Factor.Kind.CATEGORICAL

    def restrict(self, table: Table, rows: Array) -> bool:
        if not self.levels or len(rows) == len(table.frame):
            return False
        before = self.levels
        factors = self.evaluate(self.select(table), keys=table.keys)
        self._learn(self.spec.formula, self.spec.transform_state, factors, rows)
        return self._note_lost(before)

    def __call__(self, table: Table, lost_as_gaps: bool = False) -> Array:
        frame = self.select(table)
        check_dense(len(frame), len(self.names), "This formula", FEWER_COLUMNS, COPIES)
        factors = self.evaluate(frame, keys=table.keys)
        parts = [part for part in self.spec.structure or () if str(part.term) != "1" and self.kept(part.columns)]
        has_gap = np.any([made.gaps for made in factors.values()], axis=0) | lost_as_gaps
        if parts and len(frame) and not has_gap.any():
            return self.columns([part.term for part in parts], factors, np.arange(len(frame))).toarray(order="F")

        # A gap spoils only the terms that read it: missing="keep" uses the rest of its row.
        values = np.full((len(frame), len(self.names)), np.nan, order="F")
        first = 0
        for part in parts:
            own = {factor: factors[factor] for factor in part.term.factors if factor in factors}
            spoilt = np.zeros(len(frame), bool)
            for factor, made in own.items():
                spoilt |= made.gaps
                if factor.expr in self.levels:  # such a row may have been left out, and its level with it
                    spoilt |= has_gap & ~made.values.isin(self.levels[factor.expr]).to_numpy()
            rows, width = np.flatnonzero(~spoilt), len(self.kept(part.columns))
            if len(rows):
                values[rows, first : first + width] = self.columns([part.term], own, rows).toarray()
            first += width
        return values

    def columns(self, terms: list[Term], factors: dict[Factor, Evaluated], rows: Array) -> sp.csc_array:
        """The columns of some terms in some rows, from their factors."""
        categories = {}
        for factor, made in factors.items():
            if factor.expr in self.levels:
                codes = self._level_codes(factor.expr, made.values.iloc[rows])
                categories[factor] = pd.Categorical.from_codes(codes, self.levels[factor.expr])
        wanted = set(terms)
        structure = [part for part in self.spec.structure or () if part.term in wanted and part.columns]

        def is_one_factor(part: Any) -> bool:
            return len(part.term.factors) == 1 and part.term.factors[0] in categories

        blocks = []
        for alone, parts in itertools.groupby(structure, is_one_factor):
            if alone:  # formulaic goes column by column, which is slow for a factor of many levels
                blocks += [self._coding(part)[categories[part.term.factors[0]].codes] for part in parts]
                continue
            some = list(parts)
            formula = SimpleFormula([part.term for part in some], _ordering="none")
            spec = self.spec.update(formula=formula, structure=some, output="sparse")
            with self._explained():
                blocks.append(_materialize(spec, factors, rows, categories).__wrapped__)
        made = sp.csc_array(sp.hstack(blocks), dtype=float)
        if not self.left_out:
            return made
        return made[:, ~np.isin([name for part in structure for name in part.columns], self.left_out)]

    def _coding(self, part: Any) -> sp.csr_array:
        """The columns of a term that is one factor: a row for each level."""
        state = self.spec.encoder_state[part.term.factors[0].expr][1]
        reduced = part.scoped_terms[-1].factors[0].reduced
        return sp.csr_array(state["contrasts"].contrasts.get_coding_matrix(state["categories"], reduced, sparse=True))

    def left_variables(self, frame: pd.DataFrame) -> list[str]:
        """The columns that the left side reads, whether or not this frame has them."""
        left = self._left(frame, known_only=False)
        return [] if left is None else left.reads

    def computes_response(self, frame: pd.DataFrame) -> bool:
        """Whether the left side is more than a column."""
        left = self._left(frame, known_only=False)
        return left is not None and left.column is None

    def response(self, table: Table) -> pd.Series | None:
        """The left side, if there is one."""
        with self._explained(list(table.frame.columns)):
            left = self._left(table.frame)
            if left is None:
                return None
            if left.column is not None:
                return table.frame[left.column]
            made = self.history.evaluate(left, table.frame, self.left_state, table.keys)
        if made.is_categorical:
            return made.values.mask(made.gaps).rename(left.text)
        if isinstance(made.values, dict):
            raise ValueError(f"The left side of the formula, {left.text}, must give one column.")
        values = np.where(made.gaps, np.nan, made.values)
        is_flag = np.isin(values, (0, 1)).all()
        return pd.Series(values.astype(int) if is_flag else values, name=left.text)


def _flags(frame: pd.DataFrame) -> list[str]:
    """The columns of truth values, or of 0 and 1."""
    columns = ((name, column.dropna()) for name, column in frame.items() if column.dtype.kind in "biuO")
    return [name for name, column in columns if column.astype(OBJECT).isin([0, 1, False, True]).all()]


def codes_of(terms: Any, columns: Sequence[str] | None) -> dict[Factor, FactorCode]:
    """The factors of some terms, bar plain numbers such as the intercept's 1."""
    factors = dict.fromkeys(factor for term in terms for factor in term.factors)
    return {
        factor: FactorCode(factor, columns) for factor in factors if factor.eval_method is not Factor.EvalMethod.LITERAL
    }


def _materialize(
    spec: ModelSpec, factors: dict[Factor, Evaluated], rows: Array, categories: dict[Factor, pd.Categorical]
) -> Any:
    """formulaic's matrix of some ``rows``, from factors already evaluated. ``categories`` are of those rows."""
    materializer = PandasMaterializer(pd.DataFrame(index=range(len(rows))))
    for factor, made in factors.items():
        values = pd.Series(categories[factor]) if factor in categories else made.take(rows).values
        metadata = made.metadata
        if metadata.kind is Factor.Kind.UNKNOWN:
            kind = Factor.Kind.CATEGORICAL if made.is_categorical else Factor.Kind.NUMERICAL
            metadata = metadata.replace(kind=kind, spans_intercept=made.is_categorical)
        materializer.factor_cache[factor.expr] = EvaluatedFactor(factor, FactorValues(values, metadata))
    return materializer.get_model_matrix(spec)
