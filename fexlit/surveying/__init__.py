"""Find what an expression does between the points at which it is sampled."""
