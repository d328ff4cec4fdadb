"""Say how a problem was understood, for `fexlit check`."""

import numpy as np

from fexlit.expression.printing import plain_text
from fexlit.functionals.choice import natural_functional
from fexlit.geometry.domain import Domain
from fexlit.language.scope import derivative_order
from fexlit.problem.conditions import Condition
from fexlit.problem.hints import read_hints
from fexlit.problem.problem import Problem

WHOLE_DOMAIN = "the whole domain"


def describe_domain(domain: Domain) -> list[str]:
    lines = []
    for axis, pair in zip(domain.axes, domain.bounds, strict=True):
        lower, upper = (
            plain_text(b) if b else far for b, far in zip(pair, ("-inf", "inf"), strict=True)
        )
        name = f"x1 to x{axis.size}" if axis.size else axis.name
        lines.append(f"{name} in [{lower}, {upper}]" + " (time)" * (axis.name == "t"))
    if domain.is_ball:
        lines.append("within the ball inscribed in that box")
    for center, radius in domain.hole_arrays:
        position = ", ".join(f"{entry:g}" for entry in center[:6]) + ", ..." * (len(center) > 6)
        lines.append(f"outside a hole of radius {radius:g} at ({position})")
    return lines


def describe_point(point: np.ndarray, domain: Domain) -> str:
    parts = []
    for axis in domain.axes:
        entries = point[domain.columns(axis)]
        listed = ", ".join(f"{entry:g}" for entry in entries[:6]) + ", ..." * (len(entries) > 6)
        parts.append(f"{axis.name} = " + (f"({listed})" if np.ptp(entries) else f"{entries[0]:g}"))
    return ", ".join(parts)


def describe_region(problem: Problem, sampled: Domain) -> str:
    """Say over which part of the domain errors are measured."""
    if sampled.region and problem.focus is not None:
        return f"the paths of the equation from {describe_point(problem.focus, sampled)}"
    if problem.eigenvalue:
        return "the domain, weighted by the eigenfunction"
    ends = {axis.name: sampled.extent[:, axis.column] for axis in sampled.marginals}
    ranges = [f"{name} in [{low:.3g}, {high:.3g}]" for name, (low, high) in ends.items()]
    return (
        f"{', '.join(ranges)}, with a weight that tapers towards infinity"
        if ranges
        else WHOLE_DOMAIN
    )


def describe_place(condition: Condition, domain: Domain) -> str:
    kind, axis, side = condition.place
    if kind == "face" and axis:
        bound = domain.bounds_of(axis)[side]
        return f"on {axis.name} = {plain_text(bound) if bound else ('-inf', 'inf')[side]}"
    if kind == "periodic" and axis:
        return f"is the same at both ends of {axis.name}"
    places = {"boundary": "on the boundary", "holes": "on the holes", "average": "on average"}
    return places.get(kind, "")


def _statement(condition: Condition, domain: Domain) -> str:
    right = f" = {plain_text(condition.right)}" * (condition.place.kind != "periodic")
    return f"{plain_text(condition.left)}{right} {describe_place(condition, domain)}".strip()


def explain(problem: Problem) -> str:
    functional, hints, domain = natural_functional(problem), read_hints(problem), problem.domain
    sections = {
        "domain": describe_domain(domain),
        "equation": [_statement(problem.equation, domain)],
        "order": [str(derivative_order(problem.equation.form))],
        "conditions": [_statement(c, domain) for c in problem.conditions] or ["none"],
        "implied": [condition.text for condition in problem.interfaces],
        "focus": [describe_point(problem.focus, domain)] if problem.focus is not None else [],
        "region": [describe_region(problem, functional.domain)] * (not domain.is_bounded),
        "eigenvalue": [f"the smallest {problem.eigenvalue} is to be found"]
        * bool(problem.eigenvalue),
        "size of u": [f"about {functional.amplitude:.0e}"] * (not problem.eigenvalue),
        "hints": [", ".join(sorted(hints.functions)) or "none"],
    }
    return "\n".join(
        f"{title * (k == 0):12}{line}"
        for title, lines in sections.items()
        for k, line in enumerate(lines)
    )
