"""A leak along a witness: carry cells of close decoys forward until none is left.

Boxes come first, and settle every monotone system. Then come polytopes whose sides follow the flow and the
costates, and polynomial barriers.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np
from flint import fmpq

from certify.checker.certificate import Branch, Certificate, hat
from certify.checker.exact.formulas import Atom, Rejected, negation
from certify.failures import Followed, NoProof
from certify.methods.exact.leaks.barriers import barriers
from certify.methods.exact.leaks.costates import separate
from certify.methods.exact.leaks.stages import Node, Stages
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import Array, affine, atoms_of, midpoint, real
from certify.proving.search import certify
from certify.sets.pieces import Piece, graft, partition
from certify.sets.propagation import sides
from opacity_model.runs import Run
from opacity_model.trusted.intervals import rational
from opacity_model.trusted.polynomials import Poly

_SMALL = 8  # States. Up to here, every bound can afford a linear program.


def prove_leak(
    system: PolynomialModel, witness: Run, delta: Fraction, method: str, degree: int = 2, exposed: Sequence[int] = ()
) -> Certificate:
    """`exposed` has the steps at which a decoy must not be secret. Initial-state opacity needs none."""
    try:
        stages = Stages(system, witness, rational(delta), exposed)
    except Rejected as error:
        raise NoProof(str(error)) from None
    builder = _Builder(stages, method, degree)
    starts = partition(system.lifting, system.holds(stages.starts, system.x_hat))

    def grow(piece: Piece | None) -> Branch[Node | None] | Node | None:
        return None if piece is None else builder.exhaust(Node(0, None, piece))

    return certify(system.model, stages.argument(graft(starts, grow)), delta)


class _Builder:
    def __init__(self, stages: Stages, method: str, degree: int) -> None:
        self.stages, self.method, self.degree, system = stages, method, degree, stages.system
        self._frames: dict[Node, Array] = {}
        self._small = len(system.states) <= _SMALL
        self._turns = self.method != "boxes" and not system.linear and self._small and len(system.states) > 1
        watched = system.base(*system.outputs) | set(system.public_states)
        if self.stages.exposed:
            watched |= system.base(*(atom.poly for atom in atoms_of(system.holds(system.model.secret, system.x))))
        self._distances = system.distances(sorted(watched))

    def exhaust(self, root: Node) -> Branch[Node | None] | Node:
        """Give the cell successors that all end empty. Returns the cell, or the tree of cells that replaces it."""
        chain = self._extend(root, {})
        if chain[-1].empty:
            return root
        # One cell around decoys on both sides of the secret set would take in the secret set too.
        if astride := next((node for node in chain[root.time :] if len(node.sides) > 1), None):
            first, second = (path for path, _ in astride.sides[:2])
            return self._split(root, astride, next(a.poly for a, b in zip(first, second, strict=False) if a != b))
        if self.method == "boxes":
            raise Followed(f"the boxes still hold decoys at step {self.stages.horizon}")
        if self.method == "barriers":
            return self._with_barriers(root, chain)
        for _ in range(3):
            found = separate(self.stages, chain)
            if not isinstance(found, dict):
                break
            for node in root.lineage()[:-1]:
                if node.time in found:
                    self.stages.fill(node, [found[node.time]], 1)
            chain = self._extend(root, found)
            if any(node.empty for node in chain):
                return root
        if not isinstance(found, Run):
            raise Followed("the linear program over the steps gave no usable barriers")
        raise Followed("a relaxed decoy follows the witness", found)

    def _extend(self, root: Node, costates: Mapping[int, Poly]) -> list[Node]:
        """Fill the cell and a single chain after it. Returns the chain from step 0 to its end."""
        node = root
        while True:
            forms = self._forms(node) + ([costates[node.time]] if node.time in costates else [])
            lean = self.method == "boxes" or not (self._small or costates)
            self.stages.fill(node, forms, 0 if lean else 1)
            if node.empty or node.time == self.stages.horizon:
                return node.lineage()
            if not isinstance(node.following, Node):
                node.following = Node(node.time + 1, node)
            node = node.following

    def _forms(self, node: Node) -> list[Poly]:
        system, left = self.stages.system, self.stages.horizon - node.time
        if self.method == "boxes" and not self._small:
            # A state that cannot reach the output in the steps that are left needs no bound.
            return sides([Poly.var(hat(name)) for name, steps in self._distances.items() if steps <= left])
        forms = sides([*system.x_hat.values()])
        if self._turns and node.parent is not None:
            for row in self._frame(node, node.parent):
                forms += sides([affine(dict(zip(map(hat, system.states), row.tolist(), strict=True)), digits=6)])
        return forms

    def _frame(self, node: Node, parent: Node) -> Array:
        """Forms that turn with the flow, so that a cell does not grow merely by being boxed in again."""
        if node not in self._frames:
            system, know = self.stages.system, self.stages.box(parent)
            middle = np.array([real(midpoint(know.box(hat(name)))) for name in system.states])
            units = system.unit_array(system.states)
            slopes = system.linearised(middle)[0] * units / units[:, None]
            rows = self._frames.get(parent, np.diag(1 / units)) * units @ np.linalg.pinv(slopes)
            rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
            if np.linalg.cond(rows) > 20:
                rows = np.linalg.qr(rows.T)[0].T
            self._frames[node] = rows / units
        return self._frames[node]

    def _with_barriers(self, root: Node, chain: list[Node]) -> Node:
        if len(chain) < 2 or (found := barriers(self.stages, chain, self.degree)) is None:
            raise Followed(f"no barriers of degree {self.degree} were found along the witness")
        for time, barrier in found.items():
            chain[time].bounds[barrier] = fmpq(0)
        chain[-1].empty = True
        return root

    def _split(self, root: Node, node: Node, test: Poly) -> Branch[Node | None] | Node:
        halves = []
        for side in (Atom(test), negation(Atom(test))):
            half = Node(node.time, node.parent, (*node.tests, side), dict(node.bounds))
            if node in self._frames:
                self._frames[half] = self._frames[node]
            halves.append(self.exhaust(half))
        fork: Branch[Node | None] = Branch(test, *halves)
        if node is root or node.parent is None:
            return fork
        node.parent.following = fork
        return root
