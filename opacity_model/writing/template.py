"""The commented model that a new user starts from."""

TEMPLATE = """\
# A heated room. The observer reads its temperature. Can it tell that the room started warm?
# Check it with `opacert check FILE`, and see how it was understood with `opacert show FILE`.
format = 2

# The observer's precision: it cannot tell apart two outputs that are within delta of each other.
delta = 1.5

# For a secret that can come at any step, and for an observer who watches for a limited time:
# opacity = "current-state"
# horizon = 100

# The verdict that a nightly run counts as a pass: "opaque" or "not_opaque".
expect = "opaque"

# Named constants. Every number is exact: 0.1 is one tenth, and "1/3" is one third.
# Try another value with --set loss=0.2.
[parameters]
loss = 0.1
outside = 10
gain = 1.5

# Each state with its range, [low, high]. A run ends when a state leaves its range.
# For no bound, write -inf or inf.
[states]
T = [0, 40]

# What drives the system, unseen by the observer. Optional.
[inputs]
heater = [0, 1]

# The next value of each state. Formulas have + - * / ^, brackets, and
# functions such as sin, exp, sqrt, abs, min, max, clip(x, low, high) and if(condition, a, b).
[dynamics]
T = "T - loss*(T - outside) + gain*heater"

# To give derivatives above, add the sampling time and a method: "zoh", "euler" or "rk4".
# [continuous]
# dt = 0.1
# method = "zoh"

# What the observer sees.
[outputs]
reading = "T"

# Where runs start, and which starts are secret. Conditions have < <= == != >= >, and, or, not.
[sets]
initial = "18 <= T <= 22"
secret = "T > 21"
"""
