"""Differential equations as data: language, domains, conditions and functionals."""
