"""Where the calls in a model's expressions must be defined: for one in a branch of `if`, only where that is taken."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from certify.checker.exact.formulas import AllOf, AnyOf, Atom, Call, Formula, Lifting, join, negation
from certify.checker.exact.functions import exponent_of
from opacity_model.expressions import Apply, Expr, fold
from opacity_model.functions import Domain, domain_of
from opacity_model.trusted.metering import spend
from opacity_model.trusted.polynomials import Poly

Path = tuple[Atom, ...]
"""The tests on the way to a call, from the outermost `if` inward."""
Paths = dict[str, list[Path]]
"""For each call by name, the ways in which it is reached."""


def domains(lifting: Lifting, roots: Sequence[Expr] = (), values: Mapping[str, Poly] | None = None) -> Formula:
    """That each call made so far has its argument in the function's domain, wherever the call is reached.

    If `roots` are given, they must be all the expressions that made calls, at the `values`.
    """
    paths = _paths(lifting, roots, values or {}) if _has_jump(roots) else {}
    needs: list[Formula] = []
    for name, call in list(lifting.calls.items()):
        if (need := _domain(lifting, call)) is not None:
            needs += [join(AnyOf, (*map(negation, path), need)) for path in paths.get(name, [()])]
    return join(AllOf, needs)


def _domain(lifting: Lifting, call: Call) -> Formula | None:
    domain = domain_of(call.function)
    if domain is Domain.NOT_NEGATIVE or exponent_of(call.function) is not None:
        return Atom(call.argument)
    if domain is Domain.POSITIVE:
        return Atom(call.argument, ">")
    if domain is Domain.BETWEEN_POLES or call.function == "recip":
        divisor = call.argument if call.function == "recip" else lifting.call("cos", call.argument)
        return negation(Atom(divisor, "=="))
    return None


def _has_jump(roots: Sequence[Expr]) -> bool:
    def combine(node: Expr, below: list[bool]) -> bool:
        return any(below) or (isinstance(node, Apply) and node.op == "if")

    return any(fold(roots, combine))


def _paths(lifting: Lifting, roots: Sequence[Expr], values: Mapping[str, Poly]) -> Paths:
    def combine(node: Expr, below: list[tuple[Poly, Paths]]) -> tuple[Poly, Paths]:
        args, reached = [poly for poly, _ in below], [paths for _, paths in below]
        value, op = lifting.apply(node, args, values), node.op if isinstance(node, Apply) else ""
        if op == "if":
            test = args[0]
            reached = [reached[0], _behind(Atom(test), reached[1]), _behind(Atom(-test, ">"), reached[2])]
        elif op not in ("", "add", "mul", "neg", "abs", "min", "max"):
            made = lifting.call("recip", args[1]) if op == "div" else value
            reached.append({name: [()] for name in made.variables})
        return value, _merged(reached)

    return _merged([paths for _, paths in fold(roots, combine)])


def _behind(test: Atom, reached: Paths) -> Paths:
    return {name: [path if test in path else (test, *path) for path in paths] for name, paths in reached.items()}


def _merged(parts: Sequence[Paths]) -> Paths:
    """All the paths, less each that has every test of an earlier one and so says nothing new."""
    merged: Paths = {}
    for part in parts:
        for name, paths in part.items():
            kept = merged.setdefault(name, [])
            for path in paths:
                spend((1 + len(kept)) * (1 + len(path)) ** 2)
                if not path:
                    kept[:] = [path]
                elif not any(all(test in path for test in earlier) for earlier in kept):
                    kept.append(path)
    return merged
