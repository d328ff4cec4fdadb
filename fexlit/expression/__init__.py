"""The expression graph: algebra, derivatives, evaluation and printing."""
