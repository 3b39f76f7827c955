"""What a policy must achieve besides closeness: to stay in U, and to keep the decoy in X."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from certify.budget import Budget
from certify.checker.certificate import leaves
from certify.checker.formulas import Formula
from certify.checker.system import pair
from certify.flow import Case
from certify.numeric import atoms_of, conjuncts
from certify.opacity.plans import Policy
from certify.proving.knowledge import Knowledge
from certify.proving.search import holds
from certify.setting import Setting
from opacity_model.polynomials import Poly


@dataclass(frozen=True)
class Duties:
    know: Knowledge
    """The premises of a step, without any invariant."""
    cases: Sequence[Case]
    open: Sequence[tuple[Case, Formula]]
    """The duties that those premises do not settle, so that an invariant must."""
    policy: Sequence[Poly]
    """Its tests and its values."""

    def relevant(self, setting: Setting) -> list[str]:
        """The states that can affect an output, an open duty or the policy. The others need no bounds."""
        polys = [*setting.outputs, *(atom.poly for _, duty in self.open for atom in atoms_of(duty)), *self.policy]
        wanted = setting.distances(name.removesuffix("'") for name in sorted(setting.base(*polys)))
        return [name for name in setting.states if name in wanted]

    def met(self, invariant: Sequence[Formula], budget: Budget) -> bool:
        with self.know.assuming(*invariant):
            for case, duty in self.open:
                with self.know.assuming(*case.conditions):
                    if not holds(self.know, duty, budget):
                        return False
        return True


def duties(setting: Setting, policy: Policy, budget: Budget) -> Duties:
    premises = setting.in_x(setting.x), setting.in_x(setting.x_hat), setting.in_u(setting.u)
    know = Knowledge(setting.lifting, *premises, setting.in_x(setting.following))
    cases, unsettled, polys = [], [], []
    for path, values in leaves(policy.tree):
        polys += [*(atom.poly for atom in path), *values.values()]
        answer = setting.step(setting.x_hat, values)
        cases.append(Case(path, pair(setting.following, answer)))
        with know.assuming(*path):
            for duty in [*conjuncts(setting.in_u(values)), *conjuncts(setting.in_x(answer))]:
                if not holds(know, duty, budget, squares=len(setting.states) <= 6):
                    unsettled.append((cases[-1], duty))
    return Duties(know, cases, unsettled, polys)
