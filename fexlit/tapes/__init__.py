"""Formulas as postfix tapes, and the compiled code that edits and fits them."""
