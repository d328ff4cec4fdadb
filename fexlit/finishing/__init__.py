"""From a fit to an answer: pruning, rewriting and snapping constants."""
