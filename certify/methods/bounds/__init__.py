"""Opacity of nonlinear models: fit a strategy and an invariant to samples, then prove them on boxes."""
