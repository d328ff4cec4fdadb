"""Fitting the constants of formulas to a problem, and tidying and checking the outcome."""
