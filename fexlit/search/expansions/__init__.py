"""Formulas for many dimensions without symmetry."""
