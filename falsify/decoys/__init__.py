"""The inner search: the decoy that follows one secret run most closely."""
