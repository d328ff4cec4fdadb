"""Formulas: their algebra, derivatives, evaluation and printing, and the trees of FEX."""
