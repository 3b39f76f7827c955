"""The loops that put the falsifier, the provers and the checker to work on one question."""
