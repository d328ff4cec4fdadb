"""What tells one problem from another, so that a checkpoint resumes only its own."""

from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.printing import plain_text
from fexlit.expression.program import evaluate
from fexlit.expression.systems import joined
from fexlit.expression.vectors import sum_over
from fexlit.geometry import sampling
from fexlit.problem.contents import Contents
from fexlit.seeding import generator


def fingerprint(problem: Contents) -> str:
    """Return text that is the same for two descriptions of one problem."""
    domain, given = problem.domain, problem.given
    limits = [domain.limits[:, axis.column].tolist() for axis in domain.axes]
    holes = [(center.tolist(), radius) for center, radius in domain.hole_arrays]
    forms = [(plain_text(c.form), tuple(c.place)) for c in problem.statements]
    # What the first release could not say goes last, so that its checkpoints still match.
    later = "" if problem.focus is None else repr(problem.focus.tolist())
    later += "".join(repr(c.pins) for c in problem.conditions if c.pins)
    later += "".join(map(str, filter(None, [domain.cut, *[c.within for c in problem.conditions]])))
    later += repr(problem.equation.weak_form) if problem.scope.point_sources else ""
    later += str(given.get("time", "")) + (problem.readings.digest if problem.readings else "")
    later += "".join(
        repr(e.weak_form) for e in problem.equations[1:] if problem.scope.point_sources
    )
    later += "".join(str(list(given.get(key) or ""))[1:-1] for key in ("parameters", "find"))
    later += f"{problem.modes} modes" if problem.modes > 1 else ""
    return (
        repr((domain.axes, limits, domain.is_ball, holes, forms))
        + _residual_values(problem)
        + later
    )


def _residual_values(problem: Contents) -> str:
    """Tell residual functions apart, which have no text, by their values on a probe."""
    functions = [equation.form for equation in problem.equations if equation.left.kind == "python"]
    if not functions:
        return ""
    phase = nodes.add(*[nodes.coordinate(a) * (k + 1) for k, a in enumerate(problem.domain.axes)])
    probe = 0.5 + nodes.call("sin", sum_over(phase, problem.dim or 1)) / 4
    points = sampling.uniform(problem.domain, 4, generator("fingerprint"))
    probe = joined([probe * (k + 1) for k in range(len(problem.unknowns))])
    values = [evaluate(substitute(form, probe), points) for form in functions]
    return " ".join(f"{value:.5e}" for of_form in values for value in of_form)
