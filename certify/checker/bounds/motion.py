"""The system whose invariant a strategy gives, derived from the model: the runs in between, or the pair of runs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction

from certify.checker.bounds.argument import CLOCK, Contraction, Feedback, error
from certify.checker.bounds.slopes import ONE, minus, plus, times
from certify.checker.certificate import hat
from certify.checker.exact.formulas import Rejected
from opacity_model.conditions import Compare, Condition, conjuncts
from opacity_model.expressions import Apply, Const, Expr, Var, fold, mentioned
from opacity_model.functions import Domain, domain_of
from opacity_model.model import Model, Variable, closure, within_ranges
from opacity_model.trees import meaning, sides_of, substitute, substitute_in
from opacity_model.trusted.intervals import fraction
from opacity_model.trusted.polynomials import Poly

BETWEEN = "@between"
"""From 0 at the secret start to 1 at its decoy's."""


@dataclass(frozen=True)
class Motion:
    following: Mapping[str, Expr]
    """The step of each of the invariant's variables."""
    entry: Mapping[str, Expr]
    """Their values at step 0, from the secret start."""
    known: tuple[Condition, ...]
    """What holds of the variables, besides the invariant."""
    given: tuple[Condition, ...]
    """What holds of a step that the secret run takes."""
    bounded: Mapping[str, tuple[Fraction | None, Fraction | None]]
    """Bounds on the next value of a variable that follow from `given` and `stepping`."""
    always: Mapping[str, Condition]
    """What must hold on the invariant."""
    stepping: Mapping[str, Condition]
    """What must hold of each step."""
    defined: tuple[Expr, ...]
    """What must be defined on the invariant, under every input."""
    gaps: tuple[Expr, ...] = ()
    """For the pair, the decoy's outputs less the secret run's."""
    of_model: Mapping[str, Condition] = field(default_factory=dict)
    """For some of `stepping`, a condition on x and u that would do instead, if it held all over X and U."""


def expression(poly: Poly, values: Mapping[str, Expr]) -> Expr:
    if stray := poly.variables - values.keys():
        raise Rejected(f"a map depends on {min(stray)!r}, which it may not use")
    terms = [(fraction(c), [values[name] for name in names]) for names, c in sorted(poly.terms.items())]
    return plus(*(times(ONE if c == 1 else Const(c), *factors) for c, factors in terms))


def sources(model: Model, names: Iterable[str]) -> list[str]:
    """The named states, and all that can affect them."""
    found = closure(model.causes, names)
    return [name for name in model.state_names if name in found]


def tracked(model: Model) -> list[str]:
    """The states that can affect an output, end a run, or take a function out of its domain. No other matters."""

    def partial(node: Expr, below: list[bool]) -> bool:
        if isinstance(node, Apply) and node.op == "div":
            return any(below) or not (isinstance(divisor := meaning(node.args[1]), Const) and divisor.value)
        return any(below) or (isinstance(node, Apply) and domain_of(node.op) is not Domain.LINE)

    risky = [name for name, flag in zip(model.state_names, fold(model.dynamics, partial), strict=True) if flag]
    seen = mentioned([*model.outputs.values(), *sides_of([model.state_set])])
    return sources(model, [*seen, *risky, *model.public])


def shared(model: Model, start: Mapping[str, Poly], decoy: Contraction | Feedback) -> set[str]:
    """The states and inputs in which the decoy equals the secret run for ever."""
    policy = decoy.policy if isinstance(decoy, Feedback) else {name: Poly.var(name) for name in model.input_names}
    same = {name for name, value in (*start.items(), *policy.items()) if value == Poly.var(name)}
    while parting := {name for name in same if not model.causes.get(name, frozenset()) <= same}:
        same -= parting
    return same


def motion(model: Model, start: Mapping[str, Poly], decoy: Contraction | Feedback, clock: Fraction | None) -> Motion:
    if start.keys() != set(model.state_names):
        raise Rejected("a start map does not give each state of the model")
    if isinstance(decoy, Feedback) and decoy.policy.keys() != set(model.input_names):
        raise Rejected("a policy does not give each input of the model")
    if clock is not None and not 0 <= clock <= 1:
        raise Rejected("the clock's factor is not between 0 and 1")
    same = shared(model, start, decoy)
    if not same.issuperset(model.public):
        raise Rejected("the decoy may differ from the secret run in what is public")
    steps = dict(zip(model.state_names, model.dynamics, strict=True))
    steps = {name: steps[name] for name in tracked(model)}
    entered = {name: expression(start[name], {v: Var(v) for v in model.state_names}) for name in steps}
    ticking = {} if clock is None else {CLOCK: times(Const(clock), Var(CLOCK))}
    if isinstance(decoy, Contraction):
        return _between(model, steps, ticking, entered, same, decoy.signs)
    return _pair(model, steps, ticking, entered, same, decoy)


def _between(
    model: Model,
    steps: dict[str, Expr],
    ticking: dict[str, Expr],
    entered: dict[str, Expr],
    same: set[str],
    signs: Mapping[str, int],
) -> Motion:
    """A run that stays on one side of the secret run cannot leave X on the other side before that run does."""
    bounded = {}
    for state in model.states:
        low, high = (state.name in same or signs.get(state.name) == sign for sign in (1, -1))
        bounded[state.name] = (state.low if low else None, state.high if high else None)
    ends = within_ranges(tuple(Variable(name, *bounded[name]) for name in steps))
    entry = {v: plus(Var(v), times(Var(BETWEEN), minus(entered[v], Var(v)))) for v in steps}
    return Motion(
        following=steps | ticking,
        entry=entry | dict.fromkeys(ticking, ONE),
        known=(),
        given=(*conjuncts(model.input_condition), *conjuncts(substitute_in(ends, steps))),
        bounded=bounded,
        always={f"in X {k}": part for k, part in enumerate(conjuncts(model.state_set))},
        stepping={},
        defined=(*steps.values(), *model.outputs.values()),
    )


def _pair(
    model: Model,
    steps: dict[str, Expr],
    ticking: dict[str, Expr],
    entered: dict[str, Expr],
    same: set[str],
    feedback: Feedback,
) -> Motion:
    apart = [name for name in steps if name not in same]

    def scaled(name: str, value: Expr) -> Expr:
        ratio = feedback.ratios.get(name, 1)
        return value if ratio == 1 else times(Const(Fraction(ratio)), value)

    decoy: dict[str, Expr] = {name: plus(scaled(name, Var(name)), Var(error(name))) for name in apart}
    seen: dict[str, Expr] = {name: Var(name) for name in (*steps, *ticking, *model.input_names)}
    seen |= {hat(name): decoy.get(name, Var(name)) for name in steps}
    answers = {
        u.name: saturated(expression(feedback.policy[u.name], seen), u) for u in model.inputs if u.name not in same
    }
    outputs = list(model.outputs.values())
    moved = dict(zip(apart, substitute([steps[name] for name in apart], decoy | answers), strict=True))
    shown = substitute(outputs, decoy)

    def differing(condition: Condition, names: Iterable[str]) -> dict[int, Condition]:
        """The parts that say something else of the decoy than of the secret run."""
        parts = enumerate(conjuncts(condition))
        return {k: part for k, part in parts if not mentioned(sides_of([part])).isdisjoint(names)}

    inside, at_risk = conjuncts(model.state_set), differing(model.state_set, apart)
    duties = {
        f"in U {k}": substitute_in(part, answers) for k, part in differing(model.input_condition, answers).items()
    }
    duties |= {f"in X {k}": substitute_in(part, steps | moved) for k, part in at_risk.items()}
    ranges = {state.name: (state.low, state.high) for state in model.states}
    # With a ratio of 0 the error is the decoy's own state, which those duties keep in its range.
    ranges |= {error(v): ranges[v] for v in apart if feedback.ratios.get(v) == 0}
    return Motion(
        following=steps | {error(v): minus(moved[v], scaled(v, steps[v])) for v in apart} | ticking,
        entry={v: Var(v) for v in steps}
        | {error(v): minus(entered[v], scaled(v, Var(v))) for v in apart}
        | dict.fromkeys(ticking, ONE),
        known=(*inside, *(substitute_in(part, decoy) for part in at_risk.values())),
        given=(*conjuncts(model.input_condition), *(substitute_in(part, steps) for part in inside)),
        bounded=ranges,
        always={},
        stepping=duties,
        defined=(*steps.values(), *moved.values(), *outputs, *shown),
        gaps=tuple(map(minus, shown, outputs)),
        of_model={f"in X {k}": substitute_in(part, steps) for k, part in at_risk.items()},
    )


def saturated(value: Expr, entry: Variable) -> Expr:
    if entry.low is not None:
        value = Apply("max", (value, Const(entry.low)))
    return value if entry.high is None else Apply("min", (value, Const(entry.high)))


def at_least(value: Expr, bound: Fraction) -> Compare:
    return Compare(value, ">=", Const(bound))


def at_most(value: Expr, bound: Fraction) -> Compare:
    return Compare(value, "<=", Const(bound))
