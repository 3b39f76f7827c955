"""Refusing a model that is shown to be meaningless: a function outside its domain, or no secret start.

A model that is neither cleared nor caught goes through. The checker asks for its own proof that all is defined.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

from opacity_model.conditions import EVERYWHERE, And, Compare, Condition
from opacity_model.errors import ModelError
from opacity_model.expressions import Apply, Const, Expr, Power, children, fold
from opacity_model.formulas.printing import abridged, format_condition, format_expression, format_point
from opacity_model.functions import Domain, domain_of
from opacity_model.messages import at
from opacity_model.model import Model
from opacity_model.notions import INITIAL_STATE
from opacity_model.review import spans
from opacity_model.review.points import Point, PointSearch, box_at, certain, enclose, everywhere_defined, is_cleared
from opacity_model.rewriting import as_written
from opacity_model.rewriting.names import in_own_names, spoken_names
from opacity_model.trees import Call, meaning, sides_of

_ZERO = Const(Fraction(0))
_HALVINGS = 60
_MOST_TESTS = 100  # A branch that lies behind more jumps is left to the checker.
_FAULTS = {
    "sqrt": ("takes the square root of a negative number", "sqrt(max(..., 0))"),
    "log": ("takes the log of a number that is not positive (as x^y does of x)", "log(max(..., 1e-9))"),
    "pow": ("raises a negative number to a power that is not whole", "max(..., 0)^p"),
    "div": ("divides by zero", ".../max(..., 1e-9)"),
    "tan": ("has a pole", "tan(min(max(..., -1.5), 1.5))"),
}
_DOMAINS = {
    "asin": ("takes a number outside [-1, 1]", "asin(clip(..., -1, 1))"),
    "acos": ("takes a number outside [-1, 1]", "acos(clip(..., -1, 1))"),
    "log10": ("takes the log of a number that is not positive", "log10(max(..., 1e-9))"),
}


def ranges_of(model: Model) -> dict[str, spans.Span]:
    return {variable.name: spans.of_range(variable) for variable in (*model.states, *model.inputs)}


def check_wellposed(model: Model) -> None:
    """Raise `ModelError` with a point where a formula is undefined, or if no initial state is secret."""
    in_x, in_u = model.state_condition, model.input_condition
    places = {x: f"[dynamics] {x}" for x in model.state_names} | spoken_names(model)
    groups: list[tuple[Condition, Mapping[str, Sequence[Expr]]]] = [
        (EVERYWHERE, {"[sets] state": sides_of([in_x]), "[sets] input": sides_of([in_u])}),
        (in_x, {"[sets] initial": sides_of([model.initial]), "[sets] secret": sides_of([model.secret])}),
        (in_x, {f"[outputs] {name}": [output] for name, output in model.outputs.items()}),
        (And((in_x, in_u)), {places[x]: [f] for x, f in zip(model.state_names, model.dynamics, strict=True)}),
    ]
    search = PointSearch(ranges_of(model))
    for domain, formulas in groups:
        doubtful = list(_doubtful(formulas, search.ranges))
        uses = _uses([root for roots in formulas.values() for root in roots]) if doubtful else {}
        for place, node in doubtful:
            if id(node) in uses:
                try:
                    _check_defined(node, uses[id(node)], domain, search)
                except ModelError as error:
                    with at(place):
                        raise ModelError(in_own_names(model, str(error))) from None
    check_secret(model)


class _Use(NamedTuple):
    """One way in which a node comes to be evaluated: the tests that lead to it, and the call that it spells out."""

    tests: tuple[Condition, ...] = ()
    call: Call | None = None


def _uses(roots: Sequence[Expr]) -> dict[int, _Use]:
    """For each node, by its `id`, the use that has the fewest tests, if those are not too many."""
    uses: dict[int, _Use] = {}
    waiting = deque((root, _Use()) for root in roots)
    while waiting:
        node, use = waiting.popleft()
        if id(node) in uses or len(use.tests) > _MOST_TESTS:
            continue
        if use.call and any(node is argument for argument in use.call.args):
            use = _Use(use.tests)
        uses[id(node)] = use
        if isinstance(node, Call):
            use = _Use(use.tests, node if node.name in _DOMAINS else None)
        below = children(node)
        if isinstance(node, Apply) and node.op == "if":
            for op, branch in zip((">=", "<"), below[1:], strict=True):
                waiting.append((branch, _Use((*use.tests, Compare(below[0], op, _ZERO)), use.call)))
            below = below[:1]
        waiting.extendleft((child, use) for child in below)
    return uses


def _doubtful(formulas: Mapping[str, Sequence[Expr]], box: Mapping[str, spans.Span]) -> Iterator[tuple[str, Apply]]:
    """The partial functions, innermost first, that the ranges alone do not clear, each with its first place."""
    partial: list[Apply] = []

    def collect(node: Expr, _: list[int]) -> int:
        if isinstance(node, Apply) and (node.op == "div" or domain_of(node.op) is not Domain.LINE):
            partial.append(node)
        return len(partial)

    # One walk for all the formulas, so that a shared definition is visited once. Each root reports the count so far.
    places = [place for place, roots in formulas.items() for _ in roots]
    counts = fold([root for roots in formulas.values() for root in roots], collect)
    values = enclose(partial, box)
    done = 0
    for place, count in zip(places, counts, strict=True):
        yield from ((place, node) for node in partial[done:count] if not is_cleared(node, values))
        done = max(done, count)


def _check_defined(node: Apply, use: _Use, domain: Condition, search: PointSearch) -> None:
    for point, exactly in _faults(node, And((*use.tests, domain)) if use.tests else domain, search):
        # A variable that the search had no need of may take any value in its range.
        shown = {name: point[name] for name in search.ranges if name in point}
        where = f"at {format_point(shown)}" if exactly else f"next to {format_point(shown, digits=10)}"
        culprit = format_expression(use.call or node)
        plain = (f"needs {domain_of(node.op).value} of its argument x", f"{node.op}(clip(...))")
        fault, guard = _DOMAINS[use.call.name] if use.call else _FAULTS.get(node.op, plain)
        mend = f"Narrow the ranges or the sets, or guard it, as in {guard}." if shown else "Check its constants."
        raise ModelError(f"{abridged(culprit)} {fault}{' ' + where if shown else ''}. {mend}")


def _faults(node: Apply, domain: Condition, search: PointSearch) -> Iterator[tuple[Point, bool]]:
    """Points of the domain where the node is undefined (True), or next to such a point (False)."""

    def where(expression: Expr, op: str) -> Condition:
        return And((Compare(expression, op, _ZERO), domain))

    argument, needed = node.args[1 if node.op == "div" else 0], domain_of(node.op)
    is_one_sided = needed in (Domain.NOT_NEGATIVE, Domain.POSITIVE)
    if is_one_sided and (point := search.find(where(argument, "<")).point) is not None:
        yield point, True
    if needed is Domain.NOT_NEGATIVE:
        return
    for factor in _factors(Apply("cos", node.args) if needed is Domain.BETWEEN_POLES else argument):
        zero = search.find(where(factor, "=="))
        if zero.point is not None:
            yield zero.point, True
        elif not zero.empty:
            below, above = (search.find(where(factor, op)).point for op in "<>")
            if below and above and (point := _crossing(factor, below, above, domain)):
                yield point, False


def _factors(root: Expr) -> Iterator[Expr]:
    """Expressions such that the root is zero where one of them is. A square has no change of sign; its base has."""
    waiting, seen = [root], set()
    while waiting:
        node = meaning(waiting.pop())
        if id(node) in seen or isinstance(node, Const) and node.value:
            continue
        seen.add(id(node))
        if isinstance(node, Power) and node.exponent:
            waiting.append(node.base)
        elif isinstance(node, Apply) and node.op in ("mul", "div", "neg", "abs", "sqrt", "pow"):
            waiting.extend(node.args if node.op == "mul" else node.args[:1])
        else:
            yield node


def _crossing(expression: Expr, below: Point, above: Point, domain: Condition) -> Point | None:
    """A point next to a zero of the expression, which is negative at `below` and positive at `above`."""
    for _ in range(_HALVINGS):
        middle = {name: (below[name] + above[name]) / 2 for name in below}
        if certain(Compare(expression, "<=", _ZERO), box_at(middle)):
            below = middle
        elif certain(Compare(expression, ">=", _ZERO), box_at(middle)):
            above = middle
        else:
            break
    between = {name: spans.hull([spans.single(below[name]), spans.single(above[name])]) for name in below}
    # Continuous all the way between the two, it passes through zero.
    return below if everywhere_defined(expression, between, continuous=True) and certain(domain, between) else None


def check_secret(model: Model) -> None:
    """Raise `ModelError` if no run starts, or if no state is secret where the notion of opacity looks."""

    def is_empty(*parts: Condition) -> bool:
        return PointSearch(ranges_of(model)).find(And(parts)).empty

    at_start = model.opacity == INITIAL_STATE
    if at_start and not is_empty(model.secret, model.initial, model.state_condition):
        return
    written = as_written(model)
    fault = "no initial state is secret" if at_start else "no run is ever secret"
    mend = "Check the numbers, and which way each comparison faces."
    if is_empty(model.state_condition):
        key, condition, within = "state", written.state_condition, "within the ranges of [states]"
        if model.held and is_empty(model.input_condition):
            key, condition, within = "input", written.input_condition, "within the ranges of [inputs]"
    elif is_empty(model.initial, model.state_condition):
        key, condition, within = "initial", written.initial, "in the state set"
    elif at_start:
        key, condition, within = "secret", model.secret, "in the initial set"
        if not is_empty(model.secret, model.state_condition):
            mend += ' For a secret that comes later, set opacity = "current-state" or "infinite-step".'
    elif is_empty(model.secret, model.state_condition):
        key, condition, within = "secret", model.secret, "in the state set"
    else:
        return
    raise ModelError(
        f"[sets] {key}: {fault}, since no point {within} has {abridged(format_condition(condition))}. {mend}"
    )
