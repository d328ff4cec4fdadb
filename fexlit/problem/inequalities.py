"""Read the inequalities of `where`, and find the surface that a condition names."""

import re
from dataclasses import replace
from itertools import pairwise, product

import numpy as np

from fexlit.errors import FexlitError, excerpt, require
from fexlit.expression.nodes import POINT, Node
from fexlit.expression.printing import plain_text
from fexlit.expression.program import evaluate
from fexlit.geometry import sampling
from fexlit.geometry.cuts import Cut
from fexlit.geometry.domain import Domain, Place
from fexlit.geometry.singularities import gradient_at
from fexlit.geometry.surfaces import is_a_slit
from fexlit.language.cursor import MAX_NESTING
from fexlit.language.parser import parse_scalar
from fexlit.language.scope import Scope
from fexlit.language.tokens import normalise, split_outside_brackets
from fexlit.seeding import generator

_MAX_CLAUSES = _MAX_LEVELS = 64
_TRIED_POINTS, _POINTS_FOR_A_SLIT = 200_000, 2000
# A cut must leave this share of the domain, or points could not be drawn from it in time.
_LEAST_SHARE = 1e-3
_SAME_SURFACE = 1e-9
# Each inequality is a level, and whether that may be zero.
_Clauses = list[tuple[tuple[Node, bool], ...]]


def read_cut(text: str, scope: Scope, domain: Domain) -> Cut:
    """Read inequalities joined by `and`, `or` and brackets."""
    clauses = _clauses(" ".join(normalise(text).split()), scope, 0)
    levels = tuple(dict.fromkeys(level for clause in clauses for level, _ in clause))
    require(len(levels) <= _MAX_LEVELS, f"there are over {_MAX_LEVELS} inequalities")
    points = sampling.uniform(domain, sampling.affordable(domain, 64, 100_000), generator("cut"))
    with np.errstate(all="ignore"):
        slopes = [gradient_at(level, domain, points) * domain.half_widths for level in levels]
        lengths = [np.linalg.norm(slope, axis=1) for slope in slopes]
    usable = [of_level[np.isfinite(of_level) & (of_level > 0)] for of_level in lengths]
    scales = tuple(float(np.median(of_level)) if len(of_level) else 1.0 for of_level in usable)
    numbered = tuple(tuple(levels.index(level) for level, _ in clause) for clause in clauses)
    closed = frozenset(
        (number, levels.index(level))
        for number, clause in enumerate(clauses)
        for level, is_closed in clause
        if is_closed
    )
    return Cut(levels, numbered, scales, closed)


def _clauses(text: str, scope: Scope, nesting: int) -> _Clauses:
    require(nesting <= MAX_NESTING, f"the text is nested more than {MAX_NESTING} deep")
    text = text.strip()
    if len(parts := split_outside_brackets(text, r"\bor\b|\|\|?")) > 1:
        clauses = [clause for part in parts for clause in _clauses(part, scope, nesting + 1)]
    elif len(parts := split_outside_brackets(text, r"\band\b|&&?|,")) > 1:
        clauses = [()]
        for part in parts:
            clauses = [a + b for a, b in product(clauses, _clauses(part, scope, nesting + 1))]
            require(len(clauses) <= _MAX_CLAUSES, f"it has over {_MAX_CLAUSES} alternatives")
    elif len(sides := split_outside_brackets(text, "[<>]=?")) > 1:
        values = pairwise(parse_scalar(side, scope) for side in sides)
        signs = re.findall("[<>]=?", _outside_brackets(text))
        pairs = zip(signs, values, strict=True)
        clauses = [tuple((a - b if ">" in sign else b - a, "=" in sign) for sign, (a, b) in pairs)]
        varies = all(level.flags & POINT for level, _ in clauses[0])
        require(varies, f"{excerpt(text)} names no coordinate")
    elif text[:1] + text[-1:] in ("()", "[]") and not _outside_brackets(text).strip():
        clauses = _clauses(text[1:-1], scope, nesting + 1)
    else:
        raise FexlitError(f"expected an inequality such as x^2 + y^2 < 1, not {excerpt(text)}")
    require(len(clauses) <= _MAX_CLAUSES, f"it has over {_MAX_CLAUSES} alternatives")
    return clauses


def _outside_brackets(text: str) -> str:
    depths = np.cumsum([(c in "([") - (c in ")]") for c in text])
    return "".join(c for c, depth in zip(text, depths, strict=True) if not depth and c not in ")]")


def cut_by(domain: Domain, text: str, scope: Scope) -> Domain:
    """Return what inequalities leave of a domain, unless that is too little to draw points from."""
    cut, count = read_cut(text, scope, domain), sampling.affordable(domain, _TRIED_POINTS)
    points = sampling.uniform(domain, count, generator("where"))
    share = float(np.mean(cut.depth(points) > 0))
    for number in np.flatnonzero((cut.heights(points) <= 0).all(axis=0))[: int(not share)]:
        only = cut._replace(clauses=((int(number),),), closed=frozenset())
        raise FexlitError(f"{only} holds nowhere, or almost nowhere, in the ranges of 'domain'")
    require(
        share, "the inequalities never hold together in the ranges of 'domain', or almost never"
    )
    require(
        share >= _LEAST_SHARE,
        f"it leaves only {share:.0e} of the ranges of 'domain'; draw those closer around it",
    )
    domain = replace(domain, cut=cut)
    for number, level in enumerate(cut.levels if len(cut.clauses) > 1 else ()):
        require(
            not is_a_slit(domain, number, points[:_POINTS_FOR_A_SLIT]),
            f"it leaves a slit where {plain_text(level)} = 0, and a boundary cannot have two "
            "sides; write <= or >= to join the parts, or give the slit a width",
        )
    return domain


def surfaces_named(text: str, scope: Scope, domain: Domain) -> list[Place]:
    """Return the pieces of the boundary on which an equation holds, unless all are flat faces."""
    sides = split_outside_brackets(text, "==?")
    if not domain.cut or len(sides) != 2:
        return []
    named, rng = parse_scalar(sides[0], scope) - parse_scalar(sides[1], scope), generator("named")
    count = sampling.affordable(domain, 400, 200_000)
    starts = sampling.uniform(domain, count, rng)
    size = np.nanmedian(np.abs(evaluate(named, starts)))

    def lies_on(piece: Place) -> bool:
        points = sampling.on_place(domain, piece, count, rng)[0]
        return bool(len(points) and np.abs(evaluate(named, points)).max() < _SAME_SURFACE * size)

    found = list(filter(lies_on, sampling.pieces_of(domain)))
    return found if any(piece.kind == "surface" for piece in found) else []
