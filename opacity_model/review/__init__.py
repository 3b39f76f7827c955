"""Looking a model over: what it says, whether it means anything, and its likely slips."""
