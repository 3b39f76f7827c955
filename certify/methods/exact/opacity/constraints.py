"""What a policy must achieve besides closeness: to stay in U, and to keep the decoy in X."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from certify.checker.certificate import leaves
from certify.checker.exact.formulas import AllOf, Formula
from certify.checker.exact.system import pair
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import atoms_of, conjuncts
from certify.proving.knowledge import Knowledge
from certify.proving.search import holds
from certify.sets.propagation import Case
from certify.strategies.plans import Policy
from opacity_model.trusted.polynomials import Poly


@dataclass(frozen=True)
class Constraints:
    know: Callable[[], Knowledge]
    """The premises of a step, without any invariant. Each attempt gets its own, since it may pause in a case."""
    cases: Sequence[Case]
    open: Sequence[tuple[Case, Formula]]
    """The constraints that those premises do not settle, so that an invariant must."""
    policy: Sequence[Poly]
    """Its tests and its values."""

    def relevant(self, system: PolynomialModel) -> list[str]:
        """The states that can affect an output, an open constraint or the policy. The others need no bounds."""
        polys = [
            *system.outputs,
            *(atom.poly for _, constraint in self.open for atom in atoms_of(constraint)),
            *self.policy,
        ]
        polys += [system.x[name] for name in system.public_states]
        wanted = system.distances(name.removesuffix("'") for name in sorted(system.base(*polys)))
        return [name for name in system.states if name in wanted]

    def met(self, invariant: Sequence[Formula]) -> bool:
        know = self.know()
        with know.assuming(*invariant):
            for case, constraint in self.open:
                with know.assuming(*case.conditions):
                    if not holds(know, constraint):
                        return False
        return True


def constraints(system: PolynomialModel, policy: Policy) -> Constraints:
    premises = system.in_x(system.x), system.in_x(system.x_hat), system.in_u(system.u)
    fresh = partial(Knowledge, system.lifting, *premises, system.in_x(system.following))
    know = fresh()
    cases, unsettled, polys = [], [], []
    for path, values in leaves(policy.tree):
        polys += [*(atom.poly for atom in path), *values.values()]
        answer = system.step(system.x_hat, values)
        cases.append(Case(path, pair(system.following, answer)))
        with know.assuming(*path):
            for constraint in conjuncts(
                AllOf((system.in_u(values), system.in_x(answer), system.same_inputs(system.u, values)))
            ):
                if not holds(know, constraint, squares=len(system.states) <= 6):
                    unsettled.append((cases[-1], constraint))
    return Constraints(fresh, cases, unsettled, polys)
