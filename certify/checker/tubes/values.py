"""A circuit worked out on pairs."""

from __future__ import annotations

from collections.abc import Mapping

from certify.checker.tubes.circuit import Circuit, Sum
from certify.checker.tubes.operations import apply
from certify.checker.tubes.pairs import Pair, Symbols, nonzero, summed


class Values:
    """Each node of a circuit and each root, from the pairs of its variables."""

    def __init__(
        self, circuit: Circuit, variables: Mapping[str, Pair], symbols: Symbols, constants: dict[int, Pair]
    ) -> None:
        """`constants` keeps the nodes that depend on no variable, from one call to the next on the same lanes.

        One that has symbols is not kept, since they are renumbered between calls.
        """
        self._lanes = len(next(iter(variables.values())).low)
        self._sums: dict[int, Pair] = {}
        self.nodes: dict[int, Pair] = {}
        for number, node in circuit.nodes.items():
            if isinstance(node.detail, str):
                self.nodes[number] = variables[node.detail]
                continue
            self.nodes[number] = value = constants.get(number) or apply(node, [*map(self.of, node.args)], symbols)
            has_symbols = value.forms.terms.shape[2] > 1
            if not has_symbols and all(other in constants for arg in node.args for other, _ in arg.terms):
                constants[number] = value
        self.roots = [*map(self.of, circuit.roots)]

    def of(self, value: Sum) -> Pair:
        if id(value) not in self._sums:
            weights = [nonzero(weight) for _, weight in value.terms]
            args = [self.nodes[number] for number, _ in value.terms]
            self._sums[id(value)] = summed(nonzero(value.constant), weights, args, self._lanes)
        return self._sums[id(value)]
