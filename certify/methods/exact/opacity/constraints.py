"""What a policy must achieve besides closeness: to stay in U, and to keep the decoy in X."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from certify.checker.certificate import Branch, leaves
from certify.checker.exact.formulas import AllOf, AnyOf, Formula, negation
from certify.checker.exact.system import pair
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import atoms_of, conjuncts
from certify.proving.knowledge import Knowledge
from certify.proving.search import holds
from certify.sets.pieces import graft
from certify.strategies.plans import Policy, Values


@dataclass(frozen=True)
class Constraints:
    know: Callable[[], Knowledge]
    """The premises of a step, without any invariant. Each attempt gets its own, since it may pause in a case."""
    arrival: Branch[Values] | Values
    """x and x' after a step."""
    open: Sequence[Formula]
    """The constraints that those premises do not settle, so that an invariant must."""
    policy: Branch[Values] | Values

    def relevant(self, system: PolynomialModel) -> list[str]:
        """The states that can affect an output, an open constraint or the policy. The others need no bounds."""
        polys = [
            *system.outputs,
            *(atom.poly for constraint in self.open for atom in atoms_of(constraint)),
            *(poly for tests, values in leaves(self.policy) for poly in [*values.values(), *(t.poly for t in tests)]),
        ]
        polys += [system.x[name] for name in system.public_states]
        wanted = system.distances(name.removesuffix("'") for name in sorted(system.base(*polys)))
        return [name for name in system.states if name in wanted]

    def met(self, invariant: Sequence[Formula]) -> bool:
        know = self.know()
        with know.assuming(*invariant):
            return all(holds(know, constraint) for constraint in self.open)


def constraints(system: PolynomialModel, policy: Policy) -> Constraints:
    premises = system.in_x(system.x), system.in_x(system.x_hat), system.in_u(system.u)
    fresh = partial(Knowledge, system.lifting, *premises, system.in_x(system.following))
    know, unsettled = fresh(), list[Formula]()
    for tests, values in leaves(policy.values):
        answer = system.step(system.x_hat, values)
        wanted = conjuncts(AllOf((system.in_u(values), system.in_x(answer), system.same_inputs(system.u, values))))
        with know.assuming(*tests):
            hard = [constraint for constraint in wanted if not holds(know, constraint, squares=len(system.states) <= 6)]
        unsettled += [AnyOf((*map(negation, tests), constraint)) if tests else constraint for constraint in hard]
    arrival = graft(policy.values, lambda values: pair(system.following, system.step(system.x_hat, values)))
    return Constraints(fresh, arrival, unsettled, policy.values)
