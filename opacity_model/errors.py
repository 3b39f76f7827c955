"""The error that bad input raises."""


class ModelError(ValueError):
    """A model, or an option given with it, cannot be used. The message names the place, the cause and the mend."""
