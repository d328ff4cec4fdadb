"""Say how a problem was understood, for `fexlit check`."""

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative_order
from fexlit.expression.printing import plain_text
from fexlit.expression.substituting import replace_nodes
from fexlit.functionals.choice import natural_functional
from fexlit.geometry.domain import Domain
from fexlit.problem.conditions import describe_statement
from fexlit.problem.contents import EIGENVALUE
from fexlit.problem.hints import read_hints
from fexlit.problem.problem import Problem
from fexlit.surveying.findings import Kind, describe_place

WHOLE_DOMAIN = "the whole domain"
_LISTED_FEATURES = 5


def describe_domain(problem: Problem) -> list[str]:
    domain, lines = problem.domain, []
    for axis, pair in zip(domain.axes, domain.bounds, strict=True):
        lower, upper = (
            plain_text(b) if b else far for b, far in zip(pair, ("-inf", "inf"), strict=True)
        )
        name = f"x1 to x{axis.size}" if axis.size else axis.name
        varied = " (to find)" if axis in problem.sought else " (parameter)"
        role = (" (time)" if axis == domain.time else "") + (
            varied if axis in domain.parameters else ""
        )
        lines.append(f"{name} in [{lower}, {upper}]{role}")
    if domain.is_ball:
        lines.append("within the ball inscribed in that box")
    if domain.cut:
        lines.append(f"where {domain.cut}")
    for center, radius in domain.hole_arrays:
        position = ", ".join(f"{entry:g}" for entry in center[:6]) + (
            ", ..." if len(center) > 6 else ""
        )
        lines.append(f"outside a hole of radius {radius:g} at ({position})")
    return lines


def describe_point(point: np.ndarray, domain: Domain) -> str:
    parts = []
    for axis in domain.axes:
        entries = point[domain.columns(axis)]
        listed = ", ".join(f"{entry:g}" for entry in entries[:6]) + (
            ", ..." if len(entries) > 6 else ""
        )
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


def describe_features(problem: Problem) -> list[str]:
    """List what ordinary samples would miss, statement by statement."""
    lines, domain = [], problem.domain
    for number, (statement, survey) in enumerate(
        zip(problem.statements, problem.surveys, strict=True)
    ):
        conditions = number - len(problem.equations) + 1
        where = f"condition {conditions}" if statement.place.kind != "interior" else "the equation"
        narrow = {f.place(domain): f.widths.min() for f in survey.of_kind(Kind.NARROW)}
        listed = [f"near {place}, of width about {width:.0e}" for place, width in narrow.items()]
        listed += [f"near {f.place(domain)}, not resolved" for f in survey.of_kind(Kind.UNRESOLVED)]
        if not listed and len(hidden := survey.probes.hidden.points):
            likeliest = hidden[survey.probes.hidden.shares.argmax()]
            listed = [f"near {describe_place(likeliest, None, domain)}, where few samples fall"]
        lines += [f"in {where}, {text}" for text in listed[:_LISTED_FEATURES]]
        if len(listed) > _LISTED_FEATURES:
            lines.append(f"and at {len(listed) - _LISTED_FEATURES} more places in {where}")
    return lines


@np.errstate(all="ignore")
def explain(problem: Problem) -> str:
    functional, hints, domain = natural_functional(problem), read_hints(problem), problem.domain
    named = {EIGENVALUE: nodes.data(problem.eigenvalue)} if problem.eigenvalue else {}
    equations = [
        equation._replace(
            left=replace_nodes(equation.left, named),
            right=replace_nodes(equation.right, named),
            with_impulses=replace_nodes(equation.weak_form, named),
        )
        for equation in problem.equations
    ]
    sizes = ", ".join(f"{size:.0e}" for size in functional.amplitudes)
    wanted = f"smallest {problem.eigenvalue} is"
    if problem.modes > 1:
        wanted = f"{problem.modes} smallest values of {problem.eigenvalue} are"
    sections = {
        "domain": describe_domain(problem),
        "unknown": [", ".join(problem.unknowns)],
        "equation": [describe_statement(e, domain, problem.unknown) for e in equations],
        "order": [", ".join(str(derivative_order(e.form)) for e in equations)],
        "conditions": [describe_statement(c, domain, problem.unknown) for c in problem.conditions]
        or ["none"],
        "implied": [condition.text for condition in problem.interfaces],
        "narrow": describe_features(problem),
        "focus": [describe_point(problem.focus, domain)] if problem.focus is not None else [],
        "region": [] if domain.is_bounded else [describe_region(problem, functional.domain)],
        "eigenvalue": [f"the {wanted} to be found"] if problem.eigenvalue else [],
        f"size of {problem.unknown}" if len(equations) == 1 else "sizes": []
        if problem.eigenvalue
        else [f"about {sizes}"],
        "find": [", ".join(axis.name for axis in problem.sought)] if problem.sought else [],
        "data": [f"{problem.readings.total:,} readings"] if problem.readings else [],
        "notes": problem.notes,
        "hints": [", ".join(sorted(hints.functions)) or "none"],
    }
    return "\n".join(
        f"{'' if k else title:11} {line}"
        for title, lines in sections.items()
        for k, line in enumerate(lines)
    )
