"""The parts of a digital loop: its time, its delays, and what [digital] works out at each sample."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from fractions import Fraction

from opacity_model.errors import ModelError
from opacity_model.expressions import Const, Expr, mentioned
from opacity_model.formulas.delays import Delays
from opacity_model.formulas.numbers import exact
from opacity_model.formulas.parser import Context
from opacity_model.formulas.tokens import canonical_name
from opacity_model.messages import at, quote
from opacity_model.model import SAMPLING_WORDS, Delay, Time, Variable
from opacity_model.reading.discretisation import Sampled, sample
from opacity_model.reading.documents import Table, expression, named_table, table
from opacity_model.review import spans
from opacity_model.review.points import enclose
from opacity_model.trees import meaning


def time_name(document: Table, declared: Mapping[str, Table]) -> str | None:
    if "time" not in document:
        return None
    with at("time"):
        if not isinstance(document["time"], str):
            raise ModelError(f'expected a name in quotes, as in time = "t", found {quote(document["time"])}.')
        name = canonical_name(document["time"])
        if homes := [key for key, entries in declared.items() if name in entries]:
            raise ModelError(f"{quote(name)} is also in [{homes[0]}]. Time needs no other line, so remove that one.")
    return name


def read_time(name: str | None, sampling: str | None) -> Time | None:
    """The words of a sampled model give its dt exactly, and they are all that a saved one keeps of it."""
    if name is None:
        return None
    words = SAMPLING_WORDS.fullmatch(sampling or "")
    with at("sampled"):
        return Time(name, exact(words["dt"]) if words else Fraction(1))


def digital_entries(document: Table) -> dict[str, object]:
    if "digital" in document and "continuous" not in document:
        raise ModelError(
            "[digital]: this table stands beside [continuous]. In discrete time every formula is worked out at each "
            "step, so move these to [dynamics] and [definitions]."
        )
    return named_table(document, "digital")


def sample_loop(
    document: Table, rates: Mapping[str, Expr], time: str | None, anything: Context, constant: Context
) -> Sampled:
    """The step of each state of `rates`. One in [digital] is constant between samples, and then takes its formula."""
    scope, digital = anything.scope, digital_entries(document)
    jumps = {}
    for name in filter(rates.__contains__, digital):
        with at(f"[digital] {name}"):
            if scope.size(rates[name]).value != 0:
                raise ModelError("this state is constant between samples, so it can have no derivative but 0.")
            jumps[name] = expression(digital[name], anything)
    flowing = {x: rate for x, rate in rates.items() if x not in jumps}
    if time is not None and time in mentioned(flowing.values()):
        flowing[time] = Const(Fraction(1))
    held = [name for name in digital if name not in rates]
    sampled = sample(table(document, "continuous"), flowing, constant, held)
    steps = dict(zip(flowing, sampled.dynamics, strict=True)) | jumps
    origin = replace(sampled.continuous, digital=tuple(digital))
    return replace(sampled, dynamics=tuple(steps[x] for x in rates), continuous=origin)


def read_delays(delays: Delays, variables: Iterable[Variable]) -> tuple[Delay, ...]:
    """Every step of every delay, each with a range that holds all its values. So its range ends no run."""
    box = {entry.name: spans.of_range(entry) for entry in variables}
    found = {}
    for key, chain in delays.chains.items():
        roots = [chain[0].formula, chain[0].first]
        values = enclose(roots, box)
        span = spans.hull([values[id(meaning(root))] for root in roots])
        low, high = (end if isinstance(end, Fraction) else None for end, _ in span)
        found[key] = [replace(delay, state=Variable(delay.state.name, low, high)) for delay in chain]
        box |= {delay.state.name: spans.of_range(delay.state) for delay in found[key]}
    return tuple(delay for key in sorted(found) for delay in found[key])
