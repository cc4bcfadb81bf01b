"""From a sum of penalties on names, groups and differences to a term on the entries of x."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..arrays import Array, row_space
from ..design.standardize import DesignMatrix
from ..errors import RuleError, few
from ..objective.function_penalty import FunctionPenalty, WrittenPenalty
from ..objective.penalty import ALL, Cover, FunctionShare, PenaltyTerm, Targets
from ..process.layout import Scaling
from ..process.predictors import triangular_factor
from ..rules.rule import Names
from ..solve.group_norms import Groups
from ..terms.penalties import Ridge, goes_flat, has_kink, slope_rises
from ..terms.penalty_algebra import Convex, DifferencesOf, GroupsOf, Part, Penalty

LEAST_VARIANCE = 1e-6
"""A combination of a group's standardised columns with less variance counts as having this much, so that a
group of collinear columns still has a norm."""

NO_TIE = (-1, -1)


class Single(NamedTuple):
    factor: float
    entry: int


class Difference(NamedTuple):
    factor: float
    row: dict[int, float]
    tie: tuple[int, int]


class Group(NamedTuple):
    factor: float
    entries: Array
    form: Array


Target = Single | Difference | Group


def _share(part: Part) -> tuple[float, float]:
    """A part's multiple of the path's lam, and the lam that it has of its own."""
    return part.multiple * (part.lam is None), part.multiple * (part.lam or 0.0)


def _on_sizes(part: Part) -> Penalty:
    """The penalty on a part's targets. A function's have no lam, so any without a kink will do."""
    return Ridge() if isinstance(part.penalty, Convex) else part.penalty


def _rises(part: Part) -> bool:
    return not isinstance(part.penalty, Convex) and slope_rises(part.penalty)


@dataclass(frozen=True)
class PenaltyBuilder:
    """Each part of a penalty with its targets, for a y of unit spread. ``spared`` columns are never shrunk."""

    parts: tuple[Part, ...]
    names: Names
    design: DesignMatrix
    spared: frozenset[str]
    standardize: bool

    def targets(self, spread: float, size: int) -> Targets:
        """The targets for a y of this spread, in an x of this size."""
        listed = self._listed
        singles = [target.entry for _, target in listed if isinstance(target, Single)]
        differences = [target for _, target in listed if isinstance(target, Difference)]
        groups = [target for _, target in listed if isinstance(target, Group)]
        rows = np.zeros((len(differences), size))
        for row, difference in zip(rows, differences, strict=True):
            row[list(difference.row)] = list(difference.row.values())
        return Targets(
            np.array(singles, int),
            spread * np.array([target.factor for _, target in listed]),
            Groups.of([group.entries for group in groups], [group.form for group in groups]),
            rows,
            np.array([difference.tie for difference in differences], int).reshape(-1, 2),
            np.flatnonzero(np.array([not has_kink(_on_sizes(part)) for part in self.parts], bool)[self._owner]),
        )

    @cached_property
    def _owner(self) -> Array:
        """The part that each target belongs to."""
        return np.array([number for number, _ in self._listed], int)

    def term(self, targets: Targets, scaling: Scaling) -> PenaltyTerm:
        owner = self._owner
        covers = tuple(
            Cover(_on_sizes(part), ALL if len(self.parts) == 1 else owner == number, _rises(part))
            for number, part in enumerate(self.parts)
        )
        shares = [(0.0, 0.0) if isinstance(part.penalty, Convex) else _share(part) for part in self.parts]
        relative, fixed = np.array(shares)[owner].T * targets.root_size
        functions = [
            FunctionShare(FunctionPenalty(each, scaling), *_share(self.parts[k])) for k, each in self._written.items()
        ]
        return PenaltyTerm(targets, covers, relative, fixed, scaling.unit, tuple(functions))

    def seen(self, targets: Targets, scaling: Scaling) -> tuple[Array, Array]:
        """The entries of x that the penalty shrinks on their own; and rows for what it sees of the others.

        Differences see no common shift, and a function sees only some combinations of the columns that it names.
        """
        is_own = ~np.isin(self._owner, list(self._written))
        targets.split(is_own)[1][:] = False
        rows = [written.form.seen() @ scaling.matrix for written in self._written.values()]
        return targets.entries(is_own), np.vstack([targets.differences, *rows])

    @property
    def goes_flat(self) -> bool:
        """Whether some part leaves large coefficients unshrunk, as SCAD and MCP do."""
        return any(goes_flat(_on_sizes(part)) for part in self.parts)

    @cached_property
    def _written(self) -> dict[int, WrittenPenalty]:
        """The parts that are functions, by number."""
        return {
            number: WrittenPenalty(part.penalty, self.names, self.spared)
            for number, part in enumerate(self.parts)
            if isinstance(part.penalty, Convex)
        }

    @cached_property
    def _listed(self) -> list[tuple[int, Target]]:
        """Every target with the number of its part, in the order of ``Targets``."""
        listed = [(number, target) for number, part in enumerate(self.parts) for target in self._of_part(number)]
        return sorted(listed, key=lambda item: (Single, Difference, Group).index(type(item[1])))

    @cached_property
    def _entry(self) -> dict[str, int]:
        """The entry of x of each column that varies."""
        return {self.names.columns[j]: entry for entry, j in enumerate(self.design.active.tolist())}

    @cached_property
    def _sizes(self) -> Array:
        return self.design.sizes(self.standardize)

    def _of_part(self, number: int) -> list[Target]:
        part = self.parts[number]
        if number in self._written:
            # Its columns are targets without a lam. A fit then knows that they are shrunk, and starts without them.
            used_names = [
                name for name, used in zip(self.names.all, self._written[number].involved, strict=True) if used
            ]
            return [Single(self._sizes[entry], entry) for entry in self._shrinkable(used_names)]
        if not part.targets:
            return [Single(self._sizes[entry], entry) for entry in self._shrinkable(self.names.columns)]
        found: list[Target] = []
        named: list[str] = []
        for target in part.targets:
            if isinstance(target, GroupsOf):
                lists = [self._expand(patterns, part) for patterns in target.patterns] or self._terms()
                found += [self._group(entries, part) for entries in map(self._shrinkable, lists) if entries]
            elif isinstance(target, DifferencesOf):
                for pattern in target.patterns:
                    if len(run := self._expand([pattern], part)) > 2:  # two have only one difference
                        self.names.warn_of_alphabet(run, f"The penalty {part!r}")
                found += self._differences(self._expand(target.patterns, part), target.order, part)
            else:
                named += self._expand([target], part)
        found += [Single(self._sizes[entry], entry) for entry in self._shrinkable(dict.fromkeys(named))]
        if not found:
            raise ValueError(
                f"The penalty {part!r} has nothing to act on: its columns are constant, or are listed in unpenalized=."
            )
        return found

    def _expand(self, patterns: Iterable[str], part: Part) -> list[str]:
        """The coefficients that some patterns stand for, with any reference level in its place."""
        try:
            found = [name for pattern in patterns for name in self.names.expand(pattern, "")]
        except RuleError as error:
            raise ValueError(f"In the penalty {part!r}: {str(error).partition(': ')[2]}") from None
        if never := [name for name in found if name in self.names.extra]:
            raise ValueError(f"In the penalty {part!r}: {few(never)} is never shrunk. Give it a rule instead.")
        return list(dict.fromkeys(found))

    def _shrinkable(self, names: Iterable[str]) -> list[int]:
        return [self._entry[name] for name in names if name in self._entry and name not in self.spared]

    @cached_property
    def _term_of(self) -> dict[str, str]:
        """The factor or spline that a coefficient belongs to, if any."""
        return {name: term for term, block in self.names.blocks.items() for name in block}

    def _terms(self) -> list[list[str]]:
        """Each factor, spline or other column, together with its Durbin lags."""
        columns = set(self.names.columns)
        terms: dict[str, list[str]] = {}
        for name in self.names.columns:
            unlagged = name.removeprefix("W_")
            source = unlagged if unlagged in columns else name
            terms.setdefault(self._term_of.get(source, source), []).append(name)
        return list(terms.values())

    def _group(self, entries: list[int], part: Part) -> Single | Group:
        """The form is scaled so that the loss has about unit curvature in the group's length."""
        if len(entries) == 1:
            return Single(self._sizes[entries[0]], entries[0])
        columns = self.design.matrix[:, entries]
        covariance = np.cov(columns.T, ddof=0, aweights=self.design.shares)
        if not self.standardize:
            squares = self._sizes[entries] ** 2
            factor = np.mean(covariance.diagonal() / squares) ** -0.5
            return Group(factor, np.array(entries), np.diag(squares / factor**2))
        variances, vectors = np.linalg.eigh(covariance)
        flat = vectors[:, variances < LEAST_VARIANCE * variances.max()]
        if not self.design.centred and np.sum((columns.mean(axis=0) @ flat) ** 2) > 1 / 2:
            raise ValueError(
                f"In the penalty {part!r}, the columns {few(np.array(list(self._entry))[entries], 3)} add up to a "
                "constant, so dropping them would drop the model's level. Keep the intercept."
            )
        variances = np.maximum(variances, LEAST_VARIANCE * variances.max())
        return Group(1.0, np.array(entries), (vectors * variances) @ vectors.T)

    def _differences(self, names: list[str], order: int, part: Part) -> Iterator[Difference]:
        """The last level of one factor and the first of the next are no neighbours."""
        runs = [list(run) for _, run in groupby(names, self._term_of.get)]
        longest = sorted(runs, key=len)[-1]
        if len(longest) <= order:
            raise ValueError(
                f"In the penalty {part!r}, differences of order {order} need {order + 1} or more coefficients in a "
                f"row, but there are only {few(longest)}. A number is made a factor by C(name)."
            )
        position = {name: j for j, name in enumerate(self.names.columns)}
        stencil = np.diff(np.eye(order + 1), order, axis=0).ravel()
        for run in runs:
            if len(run) <= order:
                continue
            units = self._deviations(run, order) if self.standardize else np.ones(len(run) - order)
            for first, unit in enumerate(units):
                window = run[first : first + order + 1]
                entries = [self._entry.get(name) for name in window]
                row = {j: k / self.design.scale[j] for j, k in zip(entries, stencil, strict=True) if j is not None}
                if not row or self.spared.intersection(window):
                    continue
                length = float(np.linalg.norm(list(row.values())))
                tie = (position.get(window[0], -1), position.get(window[1], -1)) if order == 1 else NO_TIE
                yield Difference(unit * length, {j: k / length for j, k in row.items()}, tie)

    def _deviations(self, run: list[str], order: int) -> Array:
        """The standard deviation of the column that each difference is the coefficient of.

        For first differences of years it is the dummy of that year and all later ones. What the unpenalised
        polynomial explains of it does not count.
        """
        varies = np.array([name in self._entry for name in run])
        entries = [self._entry[name] for name in run if name in self._entry]
        columns = self.design.matrix[:, entries] * self.design.scale[entries]
        shares = self.design.shares
        root = np.zeros((min(columns.shape), len(run)))  # it has the centred columns' angles and lengths
        root[:, varies] = triangular_factor((columns - shares @ columns) * np.sqrt(shares)[:, None])
        root[:, np.isin(run, self.names.references)] = -root.sum(axis=1)[:, None]  # 1 less the other dummies
        differences = np.diff(np.eye(len(run)), order, axis=0)
        steps = root @ np.linalg.pinv(differences)
        basis, sizes, _ = np.linalg.svd(root @ row_space(differences)[1], full_matrices=False)
        least = np.sqrt(LEAST_VARIANCE) * np.abs(root).max(initial=0.0)
        basis = basis[:, sizes > least]
        return np.maximum(np.linalg.norm(steps - basis @ (basis.T @ steps), axis=0), least)
