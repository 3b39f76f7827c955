"""What can be asked of a model. Each file has a question's Python function, its work, and its answer's JSON."""
