"""The obligations of crowds. Each speaks of the run x and of at most one decoy x'."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from flint import fmpq

from certify.checker.certificate import hat, leaves
from certify.checker.crowds.argument import NEVER, OPEN, OUTSIDE, WHEN_SECRET, CrowdMode, Crowds
from certify.checker.crowds.timing import Need, Timing
from certify.checker.exact.formulas import FALSE, TRUE, AllOf, Formula, Rejected, join
from certify.checker.exact.obligations import Obligation, complete, item, only
from certify.checker.exact.system import System, Values, at, pair
from opacity_model.conditions import And, complement


def crowd_obligations(system: System, argument: Crowds, delta: fmpq) -> Iterator[Obligation]:
    rules = _Rules(system, argument)
    yield from rules.starts()
    for m, mode in enumerate(argument.modes):
        yield from rules.closeness(m, mode, delta)
        if need := rules.timing.after_step(mode.kind, mode.lasts):
            yield from rules.steps(m, mode, need)
        if need := rules.timing.after_mark(mode.kind, mode.lasts):
            yield from rules.marks(m, mode, need)


class _Rules:
    """J is a mode's invariant of the run, and I_j that of its decoy j."""

    def __init__(self, system: System, argument: Crowds) -> None:
        self.system, self.argument, self.timing = system, argument, Timing(system.model, argument.marking)
        self._inside = system.in_x(system.x)
        self._decoy_inside = system.in_x(system.x_hat)
        self._following = system.step(system.x, system.u)

    def starts(self) -> Iterator[Obligation]:
        """x a start  =>  J(x), s_j(x) a start, I_j(x, s_j(x))."""
        system, model, x = self.system, self.system.model, self.system.x
        runs = decoys = And((model.state_set, model.initial))
        if self.argument.marking == NEVER:
            runs, decoys = And((runs, model.secret)), And((runs, complement(model.secret)))
        for k, (path, start) in enumerate(leaves(self.argument.start)):
            only(x, path)
            goals: list[Formula] = [FALSE]
            if start is not None:
                entered = self._entered(start.mode, start.states, self.timing.at_start())
                goals = [*entered.invariant]
                for values, invariant in zip(start.states, entered.decoys, strict=True):
                    only(x, (), complete(values, x).values())
                    goals += [system.holds(decoys, values), at(invariant, pair(x, values))]
            yield self._obligation(f"start {k}", (system.holds(runs, x), *path), goals)

    def closeness(self, m: int, mode: CrowdMode, delta: fmpq) -> Iterator[Obligation]:
        """J, I_j  =>  x' is close to x, and in an outside mode it is not secret."""
        system = self.system
        only(system.x, mode.invariant)
        goals = [system.close(system.x, system.x_hat, delta, sides=False)]
        goals += [self._outside(system.x_hat)] if mode.kind == OUTSIDE else []
        for j, invariant in enumerate(mode.decoys):
            only({*system.x, *map(hat, system.x)}, invariant)
            yield self._obligation(f"close {m}.{j}", (self._inside, *mode.invariant, self._parent(mode, j)[1]), goals)

    def steps(self, m: int, mode: CrowdMode, need: Need) -> Iterator[Obligation]:
        """J, u in U, f(x, u) in X  =>  J_next(f(x, u))

        The same, and I of its parent  =>  p_j in U, f(x', p_j) in X, I_next,j(f(x, u), f(x', p_j))
        """
        system, x, u, following = self.system, self.system.x, self.system.u, self._following
        stepping = (self._inside, *mode.invariant, system.in_u(u), system.in_x(following))
        for k, (path, step) in enumerate(leaves(mode.step)):
            only({*x, *u}, path)
            if step is None:
                yield self._obligation(f"step {m}.{k}", (*stepping, *path), [FALSE])
                continue
            entered = self._entered(step.mode, step.children, need)
            yield self._obligation(f"step {m}.{k}", (*stepping, *path), [at(entered.invariant, following)])
            for j, (child, invariant) in enumerate(zip(step.children, entered.decoys, strict=True)):
                state, known = self._parent(mode, child.parent)
                inputs = complete(child.inputs, u)
                only({*x, *u} | (set() if child.parent is None else set(map(hat, x))), (), inputs.values())
                decoy = system.step(state, inputs)
                goals = [system.in_u(inputs), system.in_x(decoy), system.same_inputs(u, inputs)]
                goals.append(at(invariant, pair(following, decoy)))
                yield self._obligation(f"step {m}.{k}.{j}", (*stepping, *path, known), goals)

    def marks(self, m: int, mode: CrowdMode, need: Need) -> Iterator[Obligation]:
        """J, and x secret unless every step is marked  =>  J_marked

        The same, and I of its parent  =>  x' is not secret, I_marked,j
        """
        system, x = self.system, self.system.x
        when = system.holds(system.model.secret, x) if self.argument.marking == WHEN_SECRET else TRUE
        for k, (path, mark) in enumerate(leaves(mode.mark)):
            only(x, path)
            premises = (self._inside, *mode.invariant, when, *path)
            if mark is None:
                yield self._obligation(f"mark {m}.{k}", premises, [FALSE])
                continue
            entered = self._entered(mark.mode, mark.parents, need)
            yield self._obligation(f"mark {m}.{k}", premises, entered.invariant)
            for j, (parent, invariant) in enumerate(zip(mark.parents, entered.decoys, strict=True)):
                state, known = self._parent(mode, parent)
                goals = [self._outside(state), at(invariant, pair(x, state))]
                yield self._obligation(f"mark {m}.{k}.{j}", (*premises, known), goals)

    def _entered(self, index: int, arrivals: Sequence[object], need: Need) -> CrowdMode:
        mode = item(self.argument.modes, index)
        need.require(mode.kind, mode.lasts)
        if len(arrivals) != len(mode.decoys) or not (mode.decoys or mode.kind == OPEN):
            raise Rejected(f"mode {index} has no decoy, or is entered with another number of decoys than it has")
        return mode

    def _parent(self, mode: CrowdMode, index: int | None) -> tuple[Values, Formula]:
        """A decoy's state, and what is known of it."""
        if index is not None:
            return self.system.x_hat, join(AllOf, (self._decoy_inside, *item(mode.decoys, index)))
        if mode.kind != OPEN:
            raise Rejected("the run counts as its own decoy only in an open mode")
        return self.system.x, TRUE

    def _outside(self, state: Values) -> Formula:
        return self.system.holds(complement(self.system.model.secret), state)

    def _obligation(self, name: str, premises: tuple[Formula, ...], goals: Sequence[Formula]) -> Obligation:
        return Obligation(name, premises, join(AllOf, goals), self.system.lifting)
