"""The linear program for a decoy that is an affine image of the secret run: x' = M x + c, under u' = L x + N u + k.

A step must keep the relation, f(M x + c, u') = M f(x, u) + c. Where f is affine in the images that are left unknown,
so are that, the sets and the gap, and one linear program finds the least gap exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import cycle

from flint import fmpq

from certify.checker.exact.formulas import Atom, Formula
from certify.failures import NoProof
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import conjuncts, decimal, is_affine, size
from certify.proving.local import Local
from certify.sets.pieces import flattened
from certify.sets.robust import RobustProgram, compose, value
from certify.solvers.sos import Unknown
from certify.strategies.plans import Values
from opacity_model.resumable import checkpoint
from opacity_model.trusted.polynomials import Poly

Image = Mapping[str, Unknown | Poly]
"""Of some states and inputs. A `Poly` is an image that is fixed beforehand."""


class ImageProgram(RobustProgram):
    """Each condition is asked for wherever the facts of its `Local` hold."""

    def __init__(self, system: PolynomialModel) -> None:
        super().__init__()
        self.system = system
        unit = Poly.const(max(decimal(size(output, system.units), 1) for output in system.outputs))
        # Outputs that are each judged alone share one bound.
        self._bounds = [self.number(0) for _ in range(1 if system.model.norm == "each" else len(system.outputs))]
        self._gaps = [bound * unit for bound in self._bounds]

    def affine(self, name: str, sources: Sequence[str]) -> Unknown:
        """An unknown image of a variable."""
        unit = decimal(self.system.units[name], 1)
        result = self.number() * Poly.const(unit)
        for source in sources:
            result += self.number() * (Poly.var(source) * (unit / decimal(self.system.units[source], 1)))
        return result

    def keep(self, formula: Formula, image: Image, local: Local, margin: Callable[[Atom], fmpq] | None = None) -> None:
        """The image meets the formula's linear parts, each with its margin."""
        for atom in conjuncts(flattened(self.system.lifting, formula)):
            if isinstance(atom, Atom) and is_affine(self.system.lifting, atom.poly):
                side = _opened(atom.poly.substitute(_marked(image)), image) - Poly.const(margin(atom) if margin else 0)
                (self.zero if atom.relation == "==" else self.nonnegative)(side, local)

    def stay_close(self, image: Image, local: Local) -> None:
        """The outputs are within the gap, and the public states are the same."""
        system = self.system
        for gap, seen, output in zip(cycle(self._gaps), system.output(_marked(image)), system.outputs):
            error = _opened(seen, image) - output
            self.nonnegative(gap + error, local)
            self.nonnegative(gap - error, local)
        self._share(system.public_states, image, local)

    def step(self, image: Image, later: Image, local: Local) -> None:
        """A step takes `image`, which has the inputs too, to `later`. The public inputs are the same."""
        system, marked = self.system, _marked(image)
        for name, poly in system.step(marked, marked).items():
            self.zero(_opened(poly, image) - later[name].substitute(system.following), local)
        self._share(system.public_inputs, image, local)

    def _share(self, names: Iterable[str], image: Image, local: Local) -> None:
        for name in names:
            self.zero(Unknown({None: Poly.var(name)}) - image[name], local)

    def least_squared_gap(self, failure: str) -> fmpq:
        """Solves the program. Raises `NoProof` in the words of `failure` if it has no solution."""
        checkpoint()
        if (point := self.minimise_exactly(sum(self._bounds, Unknown()))) is None:
            raise NoProof(failure)
        self._point = point
        return sum((value(gap, point).constant ** 2 for gap in self._gaps), fmpq(0))

    def solved(self, image: Image) -> Values:
        return {name: one if isinstance(one, Poly) else value(one, self._point) for name, one in image.items()}


def _marked(image: Image) -> Values:
    """Marked names stand for the unknown images, so that lifting can tell them from the variables themselves."""
    return {name: one if isinstance(one, Poly) else Poly.var(name + "?") for name, one in image.items()}


def _opened(poly: Poly, image: Image) -> Unknown:
    """With the unknown images in place of their marked names."""
    unknown = {name + "?": one for name, one in image.items() if isinstance(one, Unknown)}
    if (result := compose(poly, unknown)) is None:
        raise NoProof("the model is not affine in the variables that are left free")
    return result
