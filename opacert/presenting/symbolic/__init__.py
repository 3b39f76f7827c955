"""Models and certificates as sympy expressions. sympy loads only when one is asked for."""
