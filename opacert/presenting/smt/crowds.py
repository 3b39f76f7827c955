"""The obligations of the certificates for a secret at any time, as SMT-LIB."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from certify.checker.certificate import LeakAlongRun
from certify.checker.crowds import argument as forms
from certify.checker.crowds.argument import (
    CrowdMode,
    Crowds,
    ListedCrowds,
    ListedLeak,
    MarkedLeak,
    NeverSecret,
    SecretAtStart,
)
from certify.checker.crowds.timing import Need, Timing, check_exposed
from certify.checker.exact.formulas import Atom, Rejected
from opacert.presenting.smt.export import Files, domain_scripts, leak_scripts
from opacert.presenting.smt.script import Script, Values, all_of, apply, both, every, number, paths, pick, point, route
from opacity_model.model import Model
from opacity_model.trusted.intervals import fraction


def marked_leak_scripts(model: Model, argument: MarkedLeak, delta: Fraction) -> Files:
    yield from domain_scripts(model)
    check_exposed(model, argument.exposed, len(argument.witness.inputs))
    cells = LeakAlongRun(argument.witness, argument.start, argument.stages)
    yield from leak_scripts(model, cells, number(delta), set(argument.exposed))


def crowd_scripts(model: Model, argument: Crowds, delta: Fraction) -> Files:
    yield from domain_scripts(model)
    yield from _CrowdScripts(model, argument, number(delta)).files()


def fence_scripts(model: Model, argument: NeverSecret, delta: Fraction) -> Files:
    yield from domain_scripts(model)
    if argument.fences is not None:
        s = Script(model)
        x = s.states("secret")
        widened = [Atom(f.side.poly + f.reach, f.side.relation) for f in argument.fences if f.reach is not None]
        yield s.finish("room", [s.in_x(x)], [all_of(widened, x)])
        yield s.finish("outside", [s.in_x(x), all_of((f.side for f in argument.fences), x)], [_outside(s, x)])


def _outside(script: Script, state: Values) -> str:
    return f"(not {script.holds(script.model.secret, state)})"


def _initial(script: Script, state: Values) -> str:
    return every([script.in_x(state), script.holds(script.model.initial, state)])


def listing_scripts(model: Model, argument: ListedCrowds | ListedLeak, delta: Fraction) -> Files:
    yield from domain_scripts(model)
    for name, points in (("starts", argument.listing.starts), ("inputs", argument.listing.inputs)):
        s = Script(model)
        own = s.states("secret") if name == "starts" else s.inputs("secret")
        terms = (point(s, [*map(fraction, values)], [*own]) for values in points)
        cases = " ".join(every(f"(= {own[key]} {term[key]})" for key in own) for term in terms)
        yield s.finish(name, [_initial(s, own) if name == "starts" else s.in_u(own)], [f"(or false false {cases})"])


def reach_scripts(model: Model, argument: SecretAtStart, delta: Fraction) -> Files:
    yield from domain_scripts(model)
    for t in range(len(argument.reach) + 1):
        s = Script(model)
        x, u = s.states("secret"), s.inputs("secret")
        known = [s.in_x(x), all_of(argument.reach[t - 1], x)] if t else [_initial(s, x)]
        if t or argument.inner is None:
            yield s.finish(f"outside {t}", known, [_outside(s, x)])
        if model.horizon is None or t < model.horizon:
            after, following = s.step(x, u), pick(argument.reach, min(t, len(argument.reach) - 1))
            known += [_outside(s, x)] if t == 0 and not argument.every_run else []
            yield s.finish(f"step {t}", [*known, s.in_u(u), s.in_x(after)], [all_of(following, after)])


class _CrowdScripts:
    """The obligations of crowds, stated afresh. Which modes may follow which is the checker's own rule."""

    def __init__(self, model: Model, argument: Crowds, delta: str) -> None:
        self.model, self.argument, self.delta, self.timing = model, argument, delta, Timing(model, argument.marking)

    def files(self) -> Files:
        yield from self._starts()
        for m, mode in enumerate(self.argument.modes):
            for j in range(len(mode.decoys)):
                s, x, decoy, known = self._within(mode, j)
                goals = [s.close(x, decoy, self.delta), _outside(s, decoy) if mode.kind == forms.OUTSIDE else "true"]
                yield s.finish(f"close {m}.{j}", known, goals)
            yield from self._steps(m, mode)
            yield from self._marks(m, mode)

    def _entered(self, leaf: Any, arrivals: Sequence[object], need: Need) -> CrowdMode:
        mode: CrowdMode = pick(self.argument.modes, leaf.mode)
        need.require(mode.kind, mode.lasts)
        if len(arrivals) != len(mode.decoys) or not (arrivals or mode.kind == forms.OPEN):
            raise Rejected(f"mode {leaf.mode} is entered with the wrong number of decoys")
        return mode

    def _within(self, mode: CrowdMode, parent: int | None) -> tuple[Script, Values, Values, list[str]]:
        """A new script, with the run, one decoy of the mode or else the run again, and what is known of them."""
        s = Script(self.model)
        x = s.states("secret")
        known = [s.in_x(x), all_of(mode.invariant, x)]
        if parent is None:
            return s, x, x, known
        decoy = s.states("decoy")
        return s, x, decoy, [*known, s.in_x(decoy), all_of(pick(mode.decoys, parent), both(x, decoy))]

    def _starts(self) -> Files:
        initial = self.argument.marking == forms.NEVER
        for k, (tests, start) in enumerate(paths(self.argument.start)):
            s = Script(self.model)
            x, goals = s.states("secret"), ["false"]
            if start is not None:
                mode = self._entered(start, start.states, self.timing.at_start())
                goals = [all_of(mode.invariant, x)]
                for polys, invariant in zip(start.states, mode.decoys, strict=True):
                    decoy = apply(s, polys, self.model.state_names, x)
                    goals += [
                        s.starts(decoy, False) if initial else _initial(s, decoy),
                        all_of(invariant, both(x, decoy)),
                    ]
            yield s.finish(f"start {k}", [s.starts(x, True) if initial else _initial(s, x), route(tests, x)], goals)

    def _steps(self, m: int, mode: CrowdMode) -> Files:
        need = self.timing.after_step(mode.kind, mode.lasts)
        if need is None:
            return
        for k, (tests, step) in enumerate(paths(mode.step)):
            entered = step and self._entered(step, step.children, need)
            for j, child in enumerate([None, *(step.children if step else ())], -1):
                s, x, decoy, known = self._within(mode, child and child.parent)
                u = s.inputs("secret")
                after = s.step(x, u)
                known += [s.in_u(u), s.in_x(after), route(tests, x | u)]
                if child is None:
                    yield s.finish(f"step {m}.{k}", known, [all_of(entered.invariant, after) if step else "false"])
                    continue
                if child.parent is None and mode.kind != forms.OPEN:
                    raise Rejected("the run counts as its own decoy only in an open mode")
                answer = apply(s, child.inputs, self.model.input_names, both(x, decoy) | u)
                arrival = s.step(decoy, answer)
                goals = [s.in_u(answer), s.same(u, answer), s.in_x(arrival)]
                yield s.finish(f"step {m}.{k}.{j}", known, [*goals, all_of(entered.decoys[j], both(after, arrival))])

    def _marks(self, m: int, mode: CrowdMode) -> Files:
        need = self.timing.after_mark(mode.kind, mode.lasts)
        if need is None:
            return
        for k, (tests, mark) in enumerate(paths(mode.mark)):
            entered = mark and self._entered(mark, mark.parents, need)
            for j, parent in enumerate([None, *(mark.parents if mark else ())], -1):
                s, x, decoy, known = self._within(mode, parent)
                when = s.holds(self.model.secret, x) if self.argument.marking == forms.WHEN_SECRET else "true"
                known += [when, route(tests, x)]
                if j < 0:
                    yield s.finish(f"mark {m}.{k}", known, [all_of(entered.invariant, x) if mark else "false"])
                else:
                    goals = [_outside(s, decoy), all_of(entered.decoys[j], both(x, decoy))]
                    yield s.finish(f"mark {m}.{k}.{j}", known, goals)
