"""Operators, the trees that they fill, and the formulas that those stand for."""
