"""Rules and penalties as the public calls that make them, so that a saved model names no private class."""

import operator
from functools import singledispatch
from typing import Any

import cloudpickle
import pandas as pd

from ...pickling import Call
from ...rules import builders
from ...rules.builders import Prior, prior
from ...rules.expression import Expression, Relation, coef
from ...terms.penalty_algebra import DifferencesOf, GroupsOf, PenaltySum, differences, groups

COMPARISONS = {">=": operator.ge, "<=": operator.le, "==": operator.eq}


def packed(value: Any) -> bytes:
    """An estimator's argument as bytes for ``unpacked``. cloudpickle also takes the lambdas in it."""
    return cloudpickle.dumps(public_form(value))


@singledispatch
def public_form(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(public_form, value))
    if isinstance(value, set | frozenset):
        return Call(type(value), list(map(public_form, value)))
    return value


@public_form.register
def _(rule: builders.Builder) -> Call:
    builder = getattr(builders, rule.kind)
    if rule.numbers:
        return Call(builder, rule.patterns, *rule.numbers)
    return Call(builder, rule.patterns)


@public_form.register
def _(rule: builders.Linear) -> Call:
    arguments: list[Any] = []
    for letter in "CE":
        _, matrix, bounds, labels = rule.blocks.get(letter, (None,) * 4)
        arguments += [matrix if labels is None else pd.DataFrame(matrix, columns=labels), bounds]
    return Call(builders.linear, *arguments)


@public_form.register
def _(rule: builders.Soft) -> Call:
    return Call(builders.soft, public_form(rule.rule), rule.weight)


@public_form.register
def _(rule: Prior) -> Call:
    return Call(prior, public_form(rule.rule), rule.sd)


@public_form.register
def _(rule: Relation) -> Call:
    return Call(COMPARISONS[rule.sense], public_form(rule.left), public_form(rule.right))


@public_form.register
def _(expression: Expression) -> Call:
    terms = [Call(operator.mul, k, Call(coef, name)) for name, k in expression.terms.items()]
    terms += [Call(operator.mul, k, Call(abs, public_form(inner))) for k, inner in expression.absolutes]
    return Call(sum, terms, expression.constant)


@public_form.register
def _(penalty: PenaltySum) -> Call:
    parts = []
    for part in penalty.parts:
        made: Any = part.penalty
        if part.targets:
            made = Call(operator.methodcaller("on", *public_form(part.targets)), made)
        if part.lam is not None:
            made = Call(operator.methodcaller("at", part.lam), made)
        parts.append(Call(operator.mul, part.multiple, made))
    return Call(sum, parts)


@public_form.register
def _(target: GroupsOf) -> Call:
    return Call(groups, *target.patterns)


@public_form.register
def _(target: DifferencesOf) -> Call:
    return Call(differences, target.patterns, target.order)
