"""Survey a statement: by itself, or with a formula in the place of the unknown."""

from collections.abc import Sequence

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.nodes import UNKNOWN, Node
from fexlit.expression.program import constant_value
from fexlit.expression.substituting import replace_nodes
from fexlit.geometry import sampling
from fexlit.geometry.domain import INTERIOR, Domain, Place
from fexlit.problem.conditions import Condition
from fexlit.seeding import generator
from fexlit.surveying.findings import Kind, Probes, Survey
from fexlit.surveying.gates import Gate, gates_of, in_order, product_gates
from fexlit.surveying.integrands import narrow_integrands
from fexlit.surveying.patches import FARTHEST, Patch
from fexlit.surveying.survey import survey

# A piece that none of so many samples meets is hidden.
_SAMPLES, _ENTRIES = 512, 200_000


def patch_of(statement: Condition, domain: Domain) -> Patch:
    kind, axis, _ = place = statement.place
    if kind == "periodic":
        place = Place("face", axis, 0)
    elif kind in ("average", "interface"):
        place = INTERIOR
    pins = {axis.column: constant_value(value) for axis, value in statement.pins}
    return Patch(domain, place, pins, statement.within)


def survey_on(
    root: Node, statement: Condition, domain: Domain, gates: Sequence[Gate] | None = None
) -> Survey:
    """Survey an expression on the place of a statement."""
    gates, patch = gates_of(root) if gates is None else gates, patch_of(statement, domain)
    if not gates or patch.is_empty or (patch.box[0] == patch.box[1]).all():
        return Survey(Probes.joined([], domain.width), [])
    rng = generator("survey")
    return survey(root, patch, ordinary_probes(statement, domain, rng).points, rng, gates)


def ordinary_probes(statement: Condition, domain: Domain, rng: np.random.Generator) -> Probes:
    """Return plain samples of a statement's place, short of infinity."""
    patch, count = patch_of(statement, domain), sampling.affordable(domain, _SAMPLES, _ENTRIES)
    if patch.place == INTERIOR:
        points = sampling.uniform(domain, count, rng)
        normals = np.zeros_like(points)
    else:
        points, normals = statement._replace(place=patch.place).sample(domain, count, rng, False)
    is_finite = (np.abs(points - domain.middle) < FARTHEST * domain.half_widths).all(axis=1)
    shares, is_hidden = np.full(len(points), 1 / count), np.zeros(len(points), dtype=bool)
    return Probes(points, normals, shares, is_hidden).take(is_finite)


def survey_of_data(statement: Condition, domain: Domain) -> Survey:
    """Survey what a statement holds whatever the solution: sources, coefficients and data."""
    probes, features = survey_on(statement.form, statement, domain)
    # No quadrature follows a survey, so what is narrow stays unresolved under one.
    if statement.place.kind == "average":
        features = [
            f._replace(kind=Kind.UNRESOLVED) if f.kind is Kind.NARROW else f for f in features
        ]
    if statement.form.flags & nodes.INTEGRAL:
        samples = ordinary_probes(statement, domain, generator("integrands")).points
        features = features + narrow_integrands(statement.form, samples)
    return Survey(probes, features)


def probes_of_products(root: Node, statement: Condition, domain: Domain) -> Probes:
    return survey_on(root, statement, domain, product_gates(root)).probes


def survey_with(formula: Node, statement: Condition, domain: Domain) -> Survey:
    """Survey all of a residual, the formula's own features included."""
    residual = substitute(statement.form, formula)
    probes, features = survey_on(residual, statement, domain)
    more = probes_of_products(residual, statement, domain)
    return Survey(Probes.joined([probes, more], domain.width), features)


def survey_of_unknowns(formula: Node, statement: Condition, domain: Domain) -> Survey:
    """Survey the functions of the unknown in a statement, along a formula of any length."""
    form = statement.form
    if not gates_of(form, of_unknowns=True):
        return survey_on(form, statement, domain, [])
    root = replace_nodes(form, {atom: _as_one_piece(atom, formula) for atom in atoms_of(form)})
    gates = [gate for gate in gates_of(root) if gate.level.flags & nodes.SHARED]
    return survey_on(root, statement, domain, gates)


def atoms_of(form: Node) -> list[Node]:
    """Return the unknowns and derivatives that stand inside the gates of a form."""
    levels = [gate.level for gate in gates_of(form, of_unknowns=True)]
    found = [node for level in levels for node in in_order(level) if node.flags & UNKNOWN]
    return [n for n in dict.fromkeys(found) if n.kind in ("unknown", *nodes.DEFERRED, "integral")]


def _as_one_piece(atom: Node, formula: Node) -> Node:
    value = substitute(atom, formula)
    return nodes.make("part", "", (value,)) if value.flags & nodes.POINT else value
