"""The [linear] table: E x+ = A x + B u and y = C x + D u, from matrices inline or in files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any

from flint import arb_mat, fmpq_mat

from opacity_model.errors import ModelError
from opacity_model.expressions import Const, Expr
from opacity_model.formulas.numbers import exact
from opacity_model.formulas.parser import Context
from opacity_model.formulas.scope import Scope
from opacity_model.formulas.tokens import canonical_name
from opacity_model.limits import MAX_COEFFICIENTS, MAX_HOLD_VARIABLES
from opacity_model.messages import at, quote
from opacity_model.reading.discretisation import sampling_time
from opacity_model.reading.documents import KEYS, SETTINGS, Table, check_keys, expression, named_table, table
from opacity_model.reading.matrices.affine import affine_rows, blocks, row_formula
from opacity_model.reading.matrices.arrays import as_rows
from opacity_model.reading.matrices.sources import SIDES, SUFFIXES, gather
from opacity_model.reading.matrices.transition import DIGITS, PLACES, fractions, short_decimal
from opacity_model.trusted import intervals
from opacity_model.trusted.linear import ONE, Affine

Row = list[tuple[Expr | Fraction, str]]  # The coefficients that are not a literal 0, each with its variable.
Names = Mapping[str, Sequence[str]]
_EXACT_BLOCK = 20  # The exact inverse of a block has entries about as long as one of its rows written out.
_EXACT_BITS = 700
_BITS, _ATTEMPTS = 320, 3
_WORST_CONDITION = 1e13  # Beyond it, E is a singular matrix as floats would store it.
_SINGULAR = (
    "E is singular, or too nearly so to invert, so some states are tied by equations with no dynamics. "
    "Eliminate those first, as MATLAB's ss(sys, 'explicit') does."
)


def read_linear(document: Table, folder: Path | None, constant: Context) -> tuple[tuple[Expr, ...], dict[str, Expr]]:
    """The right-hand sides, and the outputs, of which there are none without C. Files are named from `folder`."""
    entries = table(document, "linear")
    states, inputs = list(named_table(document, "states")), list(named_table(document, "inputs"))
    check_keys(entries, KEYS["linear"], "[linear]", SETTINGS)
    with at("[linear] outputs"):
        names = {"state": states, "input": inputs, "output": _output_names(entries.get("outputs", []))}
    found, scope = gather(entries, names, folder), constant.scope
    for key in "AB" if inputs else "A":
        if key not in found.matrices:
            raise ModelError(
                f"[linear]: there is no {key}. Add it, as in {key} = [[1, 0], [0, 1]] or {key} = 'file.csv'."
            )
    rows: dict[str, list[Row]] = {}
    for key in (key for key in "ABC" if key in found.matrices):
        with at(f"[linear] {key}"):
            rows[key] = _rows(found.matrices[key], key, names, constant)
    seen = rows.get("C", [])
    labels = names["output"] or (["y"] if len(seen) == 1 else [f"y{i}" for i in range(1, len(seen) + 1)])
    with at("[linear] D"):
        passed = _feedthrough(found.matrices.get("D", 0), names, len(seen), constant)
    driven = rows.get("B") or [[] for _ in states]
    with at("[linear]"):
        if labels and not seen:
            raise ModelError("outputs names the rows of C, but there is no C. Add it.")
        sides = tuple(row_formula(a + b, scope) for a, b in zip(rows["A"], driven, strict=True))
        outputs = {y: row_formula(c + d, scope) for y, c, d in zip(labels, seen, passed, strict=True)}
    place, mass = "", 1
    if found.sources:
        from opacity_model.reading.matrices.beside import look_beside  # It loads NumPy, as those files did.

        dt = sampling_time(table(document, "continuous"), constant) if "continuous" in document else None
        with at("[linear]"):
            place, mass = look_beside(found, names, dt)
    scope.notes += found.doubts
    with at("[linear] E"):
        left = _mass(place, found.matrices.get("E", mass), names, constant)
        return _explicit(left, sides, states, scope) if left else sides, outputs


def _feedthrough(value: Any, names: Names, outputs: int, constant: Context) -> list[Row]:
    """The rows of D. A plain 0 is the usual shorthand, whatever the shape."""
    nothing: list[Row] = [[] for _ in range(outputs)]
    if _is_just(0, value, constant):
        return nothing
    rows = _rows(value, "D", names, constant)
    rows = [[(c, u) for c, u in row if isinstance(c, Fraction) or constant.scope.size(c).value != 0] for row in rows]
    if not any(rows):
        return nothing
    if len(rows) != outputs:
        shape, found = f"{outputs} x {len(names['input'])}", len(rows) * len(names["input"])
        raise ModelError(f"expected {shape} entries (a row for each row of C, a column for each input), found {found}.")
    return rows


def _is_just(number: int, value: Any, constant: Context) -> bool:
    """Whether the matrix is this one number, or empty, which is how MATLAB stores a D of 0 and an E of I."""
    entries = [entry for row in as_rows(value) for entry in row]
    return len(entries) <= 1 and all(constant.scope.size(expression(x, constant)).value == number for x in entries)


def _mass(place: str, value: Any, names: Names, constant: Context) -> list[Row]:
    """The rows of E, or none if it is the identity. One from a `place` beside A counts if it is of the right size."""
    notes = constant.scope.notes
    try:
        rows = [] if _is_just(1, value, constant) else _rows(value, "E", names, constant)
    except ModelError:
        if not place:
            raise
        notes.append(f"{place} was left out, since it is not a real matrix of the size of A. To say so, write E = 1.")
        return []
    if all(row == [(1, x)] for row, x in zip(rows, names["state"], strict=False)):
        return []
    if place:
        notes.append(
            f'{place} was taken for the E of a descriptor model, which multiplies the left side. Write E = "{place}" '
            "under [linear] to confirm that, or E = 1 if it is something else."
        )
    return rows


def _explicit(mass: Sequence[Row], sides: Sequence[Expr], states: Sequence[str], scope: Scope) -> tuple[Expr, ...]:
    left, left_is_exact = affine_rows({x: row_formula(row, scope) for x, row in zip(states, mass, strict=True)}, scope)
    right, right_is_exact = affine_rows(dict(zip(states, sides, strict=True)), scope)
    if bent := [x for x in states if x not in left or x not in right]:
        raise ModelError(f"with an E, every entry must be a known constant, and one in the row of {bent[0]!r} is not.")
    rows, rounded = _solved(left, right)
    if not (left_is_exact and right_is_exact):
        rows = {x: {name: exact(float(c)) for name, c in row.items()} for x, row in rows.items()}
    if rounded or not (left_is_exact and right_is_exact):
        scope.notes.append(f"E was divided out in decimals of at most {DIGITS} digits, and a verdict is about those.")
    order = {name: i for i, name in enumerate([*scope.names, ONE])}
    terms = ([(exact(row[name]), name) for name in sorted(row, key=order.__getitem__)] for row in rows.values())
    return tuple(row_formula(row, scope) for row in terms)


def _output_names(written: object) -> list[str]:
    if not isinstance(written, list | tuple):
        raise ModelError('expected a list with a name for each row of C, such as ["position"].')
    names = [canonical_name(name) for name in written]
    if len(set(names)) < len(names):
        raise ModelError("a name is given twice. Rename one.")
    return names


def _rows(value: Any, key: str, names: Names, constant: Context) -> list[Row]:
    down, across = SIDES[key]
    height, columns = len(names[down]), names[across]
    if isinstance(value, str) and (len(columns) > 1 or height > 1):
        raise ModelError(
            f"expected rows such as [[1, 0], [0, 1]], or a file that ends in .{SUFFIXES.replace('|', ', .')}; "
            f"found {quote(value)}."
        )
    value = as_rows(value)
    if not columns and not any(value):
        return []
    shape = len(value), max(map(len, value), default=0)
    if shape != (height or shape[0], len(columns)):
        turned = shape == (len(columns), height or shape[1])
        if turned and 1 in shape:  # A vector may lie either way: savemat makes it a row, and savetxt a column.
            return _coefficients(list(zip(*value, strict=True)), columns, constant)
        mend = "Is it transposed?" if turned else "Check it against [states] and [inputs]."
        raise ModelError(
            f"expected {height or shape[0]} x {len(columns)} entries (a row for each {down}, a column for each "
            f"{across}), found {shape[0]} x {shape[1]}. {mend}"
        )
    return _coefficients(value, columns, constant)


def _coefficients(matrix: Sequence[Sequence[object]], columns: Sequence[str], constant: Context) -> list[Row]:
    rows: list[Row] = []
    count = 0
    for i, entries in enumerate(matrix, 1):
        row: Row = []
        for j, entry in enumerate(entries):
            if type(entry) in (int, float) and not entry:
                continue
            # Nearly every entry of a large matrix is such a float, so it goes the short way to its shortest decimal.
            if type(entry) is float and 1e-200 < abs(entry) < 1e200:
                row.append((Fraction(*Decimal(repr(entry)).as_integer_ratio()), columns[j]))
                continue
            with at(f"row {i}, column {j + 1}"):
                coefficient = expression(entry, constant)
            if coefficient != Const(Fraction(0)):
                row.append((coefficient.value if isinstance(coefficient, Const) else coefficient, columns[j]))
        rows.append(row)
        count += len(row)
        if count > MAX_COEFFICIENTS:
            raise ModelError(f"the matrix has more non-zero entries than the limit of {MAX_COEFFICIENTS:,}.")
    return rows


def _solved(mass: Mapping[str, Affine], sides: Mapping[str, Affine]) -> tuple[dict[str, dict[str, Fraction]], bool]:
    """The rows of E^-1 [A B], and whether they had to be rounded."""
    rows = {}
    rounded = False
    for block in blocks(mass):
        if len(block) > MAX_HOLD_VARIABLES:
            raise ModelError(f"E couples more states than the limit of {MAX_HOLD_VARIABLES}.")
        columns = list(dict.fromkeys([ONE, *(name for x in block for name in sides[x])]))
        left = fmpq_mat([[mass[x].get(name, 0) for name in block] for x in block])
        right = fmpq_mat([[sides[x].get(name, 0) for name in columns] for x in block])
        solution = _exactly(left, right) if len(block) <= _EXACT_BLOCK else None
        rounded |= solution is None
        for x, row in zip(block, solution or _in_decimals(left, right), strict=True):
            rows[x] = {name: c for name, c in zip(columns, row, strict=True) if c}
    return {x: rows[x] for x in mass}, rounded


def _exactly(left: fmpq_mat, right: fmpq_mat) -> list[list[Fraction]] | None:
    solution = _inverse(left) * right
    is_short = max(entry.height_bits() for entry in solution.entries()) <= _EXACT_BITS
    return fractions(solution) if is_short else None


def _in_decimals(left: fmpq_mat, right: fmpq_mat) -> Sequence[Sequence[Fraction]]:
    """Correctly rounded. The precision is global, so another thread may lower it: then the balls come out wide."""
    scale = 10**PLACES
    for _ in range(_ATTEMPTS):
        with intervals.working_precision(_BITS):
            solution = _inverse(arb_mat(left)) * arb_mat(right)
        if all(entry.rad() < 1e-55 for entry in solution.entries()):
            middles = ([entry.mid().man_exp() for entry in row] for row in solution.tolist())
            units = ([round(int(m) * scale * Fraction(2) ** int(e)) for m, e in row] for row in middles)
            return [[short_decimal(count, scale) for count in row] for row in units]
    raise ModelError(_SINGULAR)


def _inverse(matrix: fmpq_mat | arb_mat) -> fmpq_mat | arb_mat:
    try:
        inverse = matrix.inv()
    except ZeroDivisionError:
        raise ModelError(_SINGULAR) from None
    # The diagonal of |E^-1| |E| measures the condition, whatever the units of the states and of the equations.
    span = range(matrix.nrows())
    if any(sum(abs(inverse[i, j] * matrix[j, i]) for j in span) > int(_WORST_CONDITION) for i in span):
        raise ModelError(_SINGULAR)
    return inverse
