"""The same model in other names, order and units."""

from dataclasses import replace
from fractions import Fraction

from opacity_model.conditions import Compare
from opacity_model.expressions import Apply, Const, Power, Var, fold
from opacity_model.model import Variable


def disguise(model, *, rename=False, reverse=False, scale=lambda k: 1, shift=lambda k: 0, output_scale=1):
    """Variable number k becomes `scale(k) * old + shift(k)`, and each output is multiplied by `output_scale`."""
    entries = model.states + model.inputs
    pool = ["E", "I", "S", "N", "gamma", "θ", "_z"]
    names = {v.name: (pool[k] if k < len(pool) else f"q{999 - k}") if rename else v.name for k, v in enumerate(entries)}
    maps = {v.name: (Fraction(scale(k)), Fraction(shift(k))) for k, v in enumerate(entries)}

    def affine(expression, a, b):
        return expression if (a, b) == (1, 0) else Apply("add", (Apply("mul", (Const(a), expression)), Const(b)))

    def combine(node, args):
        if isinstance(node, Var):
            a, b = maps[node.name]
            return affine(Var(names[node.name]), 1 / a, -b / a)
        if isinstance(node, Power):
            return Power(args[0], node.exponent)
        return Apply(node.op, tuple(args)) if isinstance(node, Apply) else node

    def condition(old):
        if isinstance(old, Compare):
            left, right = fold([old.left, old.right], combine)
            return Compare(left, old.op, right)
        return type(old)(tuple(map(condition, old.parts)))

    def variable(old):
        a, b = maps[old.name]
        ends = [None if end is None else a * end + b for end in (old.low, old.high)]
        return Variable(names[old.name], *(ends if a > 0 else ends[::-1]))

    order = slice(None, None, -1 if reverse else 1)
    dynamics = [affine(f, *maps[v.name]) for v, f in zip(model.states, fold(model.dynamics, combine), strict=True)]
    outputs = [affine(h, Fraction(output_scale), Fraction(0)) for h in fold(list(model.outputs.values()), combine)]
    return replace(
        model,
        states=tuple(map(variable, model.states))[order],
        inputs=tuple(map(variable, model.inputs))[order],
        dynamics=tuple(dynamics)[order],
        public=tuple(names[name] for name in model.public),
        outputs=dict(zip(model.outputs, outputs, strict=True)),
        secret=condition(model.secret),
        initial=condition(model.initial),
        state_condition=condition(model.state_condition),
        input_condition=condition(model.input_condition),
        definitions={},
    )
