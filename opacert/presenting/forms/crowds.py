"""The forms for a secret at any time. In sympy, the second decoy of a crowd has hat(x)^(2) for x, and so on."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from certify.checker import Certificate
from certify.checker.certificate import Mode, Move, Opacity
from certify.checker.crowds import argument as forms
from certify.checker.crowds.argument import Crowds, ListedCrowds, ListedLeak, MarkedLeak, NeverSecret, SecretAtStart
from certify.checker.crowds.check import inner_certificate
from certify.checker.crowds.derived import derived
from opacert.presenting import formulas
from opacert.presenting.forms.exact import modes_decoy, stage_sections, symbolic_run
from opacert.presenting.forms.view import View
from opacert.presenting.formulas import MAX_PARTS, Section
from opacert.presenting.phrases import exposed_section
from opacert.presenting.smt import crowds as smt
from opacert.presenting.smt.script import pick
from opacert.presenting.symbolic.shapes import Symbolic, SymbolicCertificate, SymbolicMode, Values
from opacity_model.model import Model
from opacity_model.trusted.polynomials import Poly

if TYPE_CHECKING:
    from opacert.presenting.decoys import CertifiedDecoy
    from opacert.presenting.symbolic.polynomials import Converter

_ONLY_THE_LISTING = "The files show only that every start and input is listed. The checker evaluates the rest."


def _held(model: Model, argument: NeverSecret | SecretAtStart) -> tuple[Model, Certificate] | None:
    return None if argument.inner is None else (derived(model, argument), inner_certificate(argument.inner))


def _fence_sections(model: Model, argument: NeverSecret) -> Iterator[Section]:
    role = derived(model, argument).state_names[-1]
    if argument.fences is None:
        yield "Every decoy keeps to", ["the states that are not secret"]
    else:
        yield "Every decoy keeps to", formulas.atoms([fence.side for fence in argument.fences])
    yield "Derived model", [f"It has one more state, {role}, which is 1 on a run and 0 on its decoy."]


def _reach_sections(model: Model, argument: SecretAtStart) -> Iterator[Section]:
    last, runs = len(argument.reach), "Every run" if argument.every_run else "A run that does not start secret"
    for step in sorted({1, last}) if last else ():
        yield f"{runs}, at step {step}{' and later' * (step == last)}", formulas.atoms(argument.reach[step - 1])


def _point(values: forms.Point) -> str:
    return f"({', '.join(map(formulas.number, values))})"


def _listing_sections(model: Model, listing: forms.Listing) -> Iterator[Section]:
    yield f"Every start, as ({', '.join(model.state_names)})", list(map(_point, listing.starts))
    yield f"Every input, as ({', '.join(model.input_names)})", [_point(u) for u in listing.inputs if u]


def _listed_crowd_sections(model: Model, argument: ListedCrowds) -> Iterator[Section]:
    yield from _listing_sections(model, argument.listing)
    states = list(map(_point, argument.states))
    lines = [
        f"{mode.kind}, {_lasting(mode.lasts)}: the run at {pick(states, mode.state)}, decoys at "
        + ", ".join(pick(states, decoy) for decoy in mode.decoys)
        for mode in argument.modes
    ]
    yield "Modes", lines


def _lasting(steps: int | None) -> str:
    return "for ever" if steps is None else f"for {steps} more step{'s' * (steps != 1)}"


def _crowd_sections(model: Model, argument: Crowds) -> Iterator[Section]:
    def values(decoy: int, polys: Mapping[str, Poly]) -> list[str]:
        return [f"decoy {decoy}: {line}" for line in formulas.decoy_values(polys)]

    def source(parent: int | None) -> str:
        return "the run" if parent is None else f"decoy {parent}"

    def leaf(chosen: forms.Start | forms.Step | forms.Mark | None) -> list[str]:
        if chosen is None:
            return ["no run gets here"]
        lines = [f"go to mode {chosen.mode}"]
        if isinstance(chosen, forms.Start):
            return lines + [line for j, state in enumerate(chosen.states) for line in values(j, state)]
        if isinstance(chosen, forms.Mark):
            return [f"{lines[0]} with {', '.join(map(source, chosen.parents))}"]
        for j, child in enumerate(chosen.children):
            lines += [f"decoy {j} goes on from {source(child.parent)}", *values(j, child.inputs)]
        return lines

    yield "Start", formulas.tree(argument.start, leaf)
    for m, mode in enumerate(argument.modes[:MAX_PARTS]):
        lines = [f"run: {line}" for line in formulas.atoms(mode.invariant)]
        lines += [f"decoy {j}: {line}" for j, atoms in enumerate(mode.decoys) for line in formulas.atoms(atoms)]
        among = f" (of modes 0 to {len(argument.modes) - 1})" * (len(argument.modes) > 1)
        yield f"Mode {m}{among}: {mode.kind}, {_lasting(mode.lasts)}", lines
        yield f"Step from mode {m}", formulas.tree(mode.step, leaf) if mode.lasts != 0 else []
        yield f"Marking mode {m}", formulas.tree(mode.mark, leaf) if mode.mark is not None else []


def _symbolic_crowds(argument: Crowds, convert: Converter) -> SymbolicCertificate:
    import sympy

    size = max((len(mode.decoys) for mode in argument.modes), default=0)
    crowd = [
        {x: sympy.Symbol(f"{own.name}^{{({k + 1})}}") if k else own for x, own in convert.hat.items()}
        for k in range(size)
    ]

    def start_of(k: int, name: str) -> Symbolic:
        def leaf(start: forms.Start) -> Symbolic:
            return convert.expression(start.states[k][name]) if k < len(start.states) else None

        return convert.tree(argument.start, leaf)

    start = {crowd[k][sympy.Symbol(x)]: start_of(k, x) for k in range(size) for x in convert.model.state_names}
    modes = tuple(_symbolic_mode(mode, crowd, convert) for mode in argument.modes)
    first = convert.tree(argument.start, lambda entry: convert.number(entry.mode))
    return SymbolicCertificate(convert.hat, _given(start), modes, first, tuple(crowd))


def _symbolic_mode(mode: forms.CrowdMode, crowd: list[dict[Symbolic, Symbolic]], convert: Converter) -> SymbolicMode:
    import sympy

    def of_decoy(formula: Symbolic, k: int | None) -> Symbolic:
        """With decoy k, or the run itself, for the one decoy that a certificate's polynomials name."""
        return formula.xreplace({own: x if k is None else crowd[k][x] for x, own in convert.hat.items()})

    def of_child(k: int, name: str | None) -> Symbolic:
        """Its input of that name, or with None its parent."""

        def leaf(step: forms.Step) -> Symbolic:
            if k >= len(step.children):
                return None
            child = step.children[k]
            if name is None:
                return convert.number(-1 if child.parent is None else child.parent)
            return of_decoy(convert.expression(child.inputs[name]), child.parent)

        return convert.tree(mode.step, leaf)

    places = range(len(crowd))
    invariants = [of_decoy(convert.all_of(atoms), k) for k, atoms in enumerate(mode.decoys)]
    return SymbolicMode(
        invariant=sympy.And(convert.all_of(mode.invariant), *invariants),
        policy=_given({crowd[k][sympy.Symbol(u)]: of_child(k, u) for k in places for u in convert.model.input_names}),
        following=convert.tree(mode.step, lambda step: convert.number(step.mode)),
        parents=tuple(parent for k in places if (parent := of_child(k, None)) is not None),
    )


def _given(values: Values) -> Values:
    return {symbol: value for symbol, value in values.items() if value is not None}


def _lone_decoy(model: Model, argument: Crowds, units: Mapping[str, float]) -> CertifiedDecoy | None:
    """That of a crowd of one, which has one mode. Other crowds have no single decoy."""
    if len(argument.modes) != 1:
        return None
    start, (mode,) = argument.start, argument.modes
    if not (isinstance(start, forms.Start) and isinstance(mode.step, forms.Step) and len(start.states) == 1):
        return None
    policy = Move(mode.step.children[0].inputs, 0)
    return modes_decoy(model, Opacity(Move(start.states[0], 0), (Mode(mode.decoys[0], policy),)), units)


VIEWS = {
    Crowds: View(_crowd_sections, smt.crowd_scripts, symbolic=_symbolic_crowds, decoy=_lone_decoy),
    MarkedLeak: View(
        lambda model, leak: [exposed_section(leak.exposed), *stage_sections(leak.stages)],
        smt.marked_leak_scripts,
        symbolic=lambda leak, convert: symbolic_run(leak, convert, leak.stages),
    ),
    ListedCrowds: View(_listed_crowd_sections, smt.listing_scripts, lambda argument: _ONLY_THE_LISTING),
    ListedLeak: View(
        lambda model, leak: [exposed_section(leak.exposed), *_listing_sections(model, leak.listing)],
        smt.listing_scripts,
        lambda leak: _ONLY_THE_LISTING,
        symbolic_run,
    ),
    NeverSecret: View(_fence_sections, smt.fence_scripts, held=_held),
    SecretAtStart: View(_reach_sections, smt.reach_scripts, held=_held),
}
