"""Prove with SymPy, under a time limit, that an exact formula satisfies a problem.

A sum or product over `x` is never written out. It becomes a combination of symbols, one for each
distinct summand. An identity in those symbols holds whatever relations there are among them, so
this can miss a proof but cannot invent one.
"""

import inspect
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import sympy

from fexlit.checking.pieces import Pieces, on_piece
from fexlit.expression import nodes
from fexlit.expression.bessel import in_two_orders
from fexlit.expression.calculus import derivative, one_hot, substitute
from fexlit.expression.function import split_member
from fexlit.expression.integrals import dummy
from fexlit.expression.jacobi import in_powers_of_sn
from fexlit.expression.nodes import FITTED, Coordinate, Node
from fexlit.expression.symbolic import to_sympy
from fexlit.expression.transcendents import without_exponentials_of_w
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain, Place
from fexlit.problem.conditions import Condition
from fexlit.problem.interfaces import continuous_quantities, inner_surfaces
from fexlit.seeding import generator

_X = sympy.Symbol("x[i]", real=True)
_I = sympy.Symbol("i", integer=True, positive=True)
# Up to this dimension the components are written out, which proves more.
_FEW = 4
_POINTS_ON_A_PIECE = 500
_ELEMENTARY = sympy.exp, sympy.log, sympy.sin, sympy.cos, sympy.sinh, sympy.cosh, sympy.tanh
_UNPROVABLE = ("python", "shift", "matvec", "max")


class _OutOfTime(BaseException):
    """Not an Exception, so that no handler inside SymPy can swallow it."""


GIVING_UP = (_OutOfTime, NotImplementedError, ArithmeticError, TypeError, ValueError)


def constant_symbol(number: int) -> Any:
    return sympy.Symbol(f"constant {number}", positive=True)


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    # A hook works in any thread and on any system, unlike an alarm signal. That of cProfile could
    # not be put back afterwards, so under a profiler the tracing hook serves.
    is_profiled = sys.getprofile() is not None
    install: Any = sys.settrace if is_profiled else sys.setprofile
    previous = sys.gettrace() if is_profiled else None
    deadline = time.monotonic() + seconds

    def check(frame: Any, event: str, arg: Any) -> None:
        if event == "call" and time.monotonic() > deadline:
            # In a finaliser or a closing generator, it would be dropped, and this hook with it.
            in_sympy = frame.f_globals.get("__name__", "").startswith("sympy.")
            if in_sympy and not frame.f_code.co_flags & inspect.CO_GENERATOR:
                raise _OutOfTime

    install(check)
    try:
        yield
    finally:
        install(previous)


def prove(formula: Node, statements: Sequence[Condition], domain: Domain, seconds: float) -> bool:
    """Return whether every statement was shown to hold exactly, within the time."""
    forms = [statement.form for statement in statements]
    if any(
        n.flags & FITTED or n.kind == "curvature" and n.value[1] or n.kind in _UNPROVABLE
        for n in nodes.walk(formula, *forms)
    ):
        return False
    # An irrational order is held as a rounded number.
    calls = [node.value for node in nodes.walk(formula, *forms) if node.kind == "call"]
    if any(isinstance(split_member(name)[1], float) for name in calls):
        return False
    try:
        with time_limit(seconds):
            equations = [s.weak_form for s in statements if s.place.kind == "interior"]
            whole = nodes.make("add", None, (formula, *equations))
            levels = inner_surfaces(whole, domain)
            if levels and any(node.value == "floor" for node in nodes.walk(whole)):
                return False
            pieces = Pieces(levels)
            written = [statement for statement in statements if statement.surface is None]
            return all(_holds(formula, s, domain, pieces) for s in written) and all(
                _vanishes(jump)
                for form in equations
                for jump in _across_borders(formula, form, domain, pieces)
            )
    except GIVING_UP:
        return False


def _holds(formula: Node, statement: Condition, domain: Domain, pieces: Pieces) -> bool:
    """Try the statement as it stands, which suits a face within one piece, and piece by piece."""
    residual = substitute(statement.form, formula)
    options = [[residual], list(pieces.of(residual))]
    if statement.place.kind == "interior" or len(pieces.all) == 1:
        options = options[1:]
    elif statement.place.kind in ("average", "periodic"):
        options = options[:1]
    return any(
        all(_vanishes(claim) for part in parts for claim in claims_of(part, statement, domain))
        for parts in options
    )


def _across_borders(formula: Node, form: Node, domain: Domain, pieces: Pieces) -> Iterator[Any]:
    """Yield the jump of everything that the weak form needs continuous, on each border."""
    for level, one, other in pieces.borders:
        if domain.vector:
            raise NotImplementedError
        plain = _Translator(domain, {}, {})
        normal = {f"n_{a.name}": plain(on_piece(derivative(level, a), one)) for a in domain.axes}
        surface = plain(on_piece(level, one))
        variable = max(surface.free_symbols, key=str)
        roots = sympy.solve(surface, variable, check=False) if surface.is_polynomial() else []
        if not roots:
            raise NotImplementedError
        for quantity in continuous_quantities(form, domain):
            value = substitute(quantity, formula)
            jump = _Translator(domain, {}, normal)(on_piece(value, one) - on_piece(value, other))
            yield from (jump.subs(variable, root) for root in roots)


def _in_lowest_terms(claim: Any) -> Any:
    """Use the identities of special functions, which SymPy does not apply by itself."""
    if not claim.atoms(sympy.Function) - claim.atoms(*_ELEMENTARY):
        return claim
    claim = without_exponentials_of_w(in_two_orders(claim))
    numerator = sympy.together(sympy.expand(claim)).as_numer_denom()[0]
    return sympy.expand(in_powers_of_sn(sympy.expand(numerator)))


def _vanishes(claim: Any) -> bool:
    attempts = (
        sympy.expand,
        lambda e: sympy.expand(sympy.together(sympy.expand(e)).as_numer_denom()[0]),
        _in_lowest_terms,
        lambda e: sympy.expand(
            sympy.together(sympy.expand(e.rewrite(sympy.exp))).as_numer_denom()[0]
        ),
        lambda e: sympy.expand(sympy.expand_log(e, factor=True)),
        sympy.simplify,
    )
    return claim == 0 or any(attempt(claim) == 0 for attempt in attempts)


class _Translator:
    """Turns nodes into SymPy, with some coordinates held at given values.

    If the vector is held, then one component of it, the same in every reduction, has that value.
    """

    def __init__(self, domain: Domain, held: dict[Coordinate, Any], normal: dict[str, Any]) -> None:
        self.domain, self.held, self.normal = domain, held, normal
        self.component = next((v for axis, v in held.items() if axis.size), None)
        self.squares: Any = None

    def __call__(self, node: Node) -> Any:
        return to_sympy(node, self._special)

    def symbol(self, axis: Coordinate) -> Any:
        if axis.size:
            return _X
        if axis in self.held:
            return self.held[axis]
        positive = self.domain.limits[0, axis.column] >= 0
        return (
            sympy.Symbol(axis.name, positive=True)
            if positive
            else sympy.Symbol(axis.name, real=True)
        )

    def _special(self, node: Node, args: list[Any]) -> Any:
        if node.kind == "coordinate":
            return self.symbol(node.value)
        if node.kind == "integral":
            return _integrated(args[0], to_sympy(dummy(node.value.name)), *args[1:])
        if node.kind == "parameter":
            return constant_symbol(node.value[0])
        if node.kind == "data":
            return self.normal.get(node.value[0], sympy.S.Zero)
        if node.kind not in ("sum", "prod"):
            return None
        body, dim = args[0], node.value
        join = sympy.Add if node.kind == "sum" else sympy.Mul
        if dim <= _FEW:
            return join(
                *[body.subs({_X: self.symbol(c), _I: c.position}) for c in _components(self.domain)]
            )
        # The held component is at an unknown position, where alone the normal is not zero.
        here = {_X: self.component, _I: sympy.Symbol("held", integer=True, positive=True)}
        held = join() if self.component is None else body.subs(_ON_FACE, 1).subs(here)
        return join(held, self._others(body.subs(_ON_FACE, 0), node.kind, dim))

    def _others(self, body: Any, kind: str, dim: int) -> Any:
        held = self.component is not None
        if kind == "prod":
            factor, rest = body.as_independent(_X, _I, as_Add=False)
            return factor ** (dim - held) * (sympy.Symbol(f"prod {rest}") if rest != 1 else 1)
        total = sympy.S.Zero
        for term in sympy.Add.make_args(sympy.expand(body)):
            factor, rest = term.as_independent(_X, _I, as_Add=False)
            if rest == _X**2 and self.squares is not None:
                total += factor * self.squares
            elif not rest.has(_X) and (not held or not rest.has(_I)):
                total += factor * sympy.summation(rest, (_I, 1, dim - held))
            else:
                total += factor * sympy.Symbol(f"sum {rest}", real=True)
        return total


_ON_FACE = sympy.Dummy("on_face")


def _components(domain: Domain) -> list[Coordinate]:
    return [
        Coordinate(f"x{k + 1}", axis.column + k, 0, k + 1)
        for axis in domain.axes
        for k in range(axis.size)
    ]


def _scalar_axes(domain: Domain, axes: Sequence[Coordinate]) -> list[Coordinate]:
    """Replace a short vector by its components."""
    return [part for a in axes for part in (_components(domain) if 0 < a.size <= _FEW else [a])]


def claims_of(residual: Node, statement: Condition, domain: Domain) -> Iterator[Any]:
    """Yield expressions that are all zero if the statement holds."""
    kind, axis, side = statement.place
    space = _scalar_axes(domain, domain.space_axes)
    has_normal = any(node.kind == "data" for node in nodes.walk(residual))
    everywhere = None if has_normal else _Translator(domain, {}, {})(residual)
    if kind == "average":
        yield _integral(everywhere, domain)
    elif kind == "interior" or (everywhere is not None and sympy.expand(everywhere) == 0):
        yield everywhere
    elif kind == "pinned":
        if domain.vector:
            raise NotImplementedError
        yield _Translator(domain, {a: to_sympy(value) for a, value in statement.pins}, {})(residual)
    elif kind == "periodic" and axis:
        for part in _scalar_axes(domain, [axis]):
            yield _on_face(residual, domain, part, 0, -1) - _on_face(residual, domain, part, 1, -1)
    elif kind == "boundary" and (domain.cut or statement.within):
        for piece in _pieces_under(statement, domain):
            yield from claims_of(residual, statement._replace(place=piece, within=None), domain)
    elif kind == "surface" and domain.cut:
        yield from _on_surface(residual, domain, domain.cut.levels[side])
    elif kind == "face" and axis:
        yield from (_on_face(residual, domain, a, side) for a in _scalar_axes(domain, [axis]))
    elif kind == "boundary" and not domain.is_ball:
        yield from (_on_face(residual, domain, a, s) for a in space for s in (0, 1))
    elif kind in ("boundary", "sphere"):
        bounds = [[to_sympy(b) for b in domain.bounds_of(a) if b] for a in space]
        center, radii = [(a + b) / 2 for a, b in bounds], [(b - a) / 2 for a, b in bounds]
        yield from _on_sphere(residual, domain, space, center, radii, 1)
    else:
        for hole in domain.holes[side - 1 : side] if side else domain.holes:
            center = (
                [to_sympy(entry) for entry in dict.fromkeys(hole.center)]
                if space[0].size
                else list(map(to_sympy, hole.center))
            )
            yield from _on_sphere(
                residual, domain, space, center, [to_sympy(hole.radius)] * len(space), -1
            )


def _pieces_under(statement: Condition, domain: Domain) -> Iterator[Place]:
    """Yield the faces and surfaces on which a condition on the boundary has any points."""
    faces = [Place("face", axis, side) for axis in domain.space_axes for side in (0, 1)]
    whole = [Place("sphere")] if domain.is_ball else faces
    for piece in sampling.pieces_of(domain) if domain.cut else whole:
        count = sampling.affordable(domain, _POINTS_ON_A_PIECE, 100_000)
        if len(statement._replace(place=piece).sample(domain, count, generator("pieces"))[0]):
            yield piece


def _on_surface(residual: Node, domain: Domain, level: Node) -> Iterator[Any]:
    """Yield the residual on each branch of a surface that can be solved for a coordinate."""
    if domain.vector and domain.vector.size > _FEW:
        raise NotImplementedError
    plain = _Translator(domain, {}, {})
    slopes = {f"n_{a.name}": plain(derivative(level, a)) for a in domain.space_axes}
    if domain.vector and any(node.kind == "data" for node in nodes.walk(residual)):
        raise NotImplementedError
    length = sympy.sqrt(sum(slope**2 for slope in slopes.values()))
    value = _Translator(domain, {}, {name: -slope / length for name, slope in slopes.items()})(
        residual
    )
    surface = plain(level)
    solvable = [v for v in sorted(surface.free_symbols, key=str) if surface.is_polynomial(v)]
    if not solvable:
        raise NotImplementedError
    variable = min(solvable, key=lambda v: sympy.degree(surface, v))
    roots = sympy.roots(surface, variable)
    # With a factor free of the variable, the surface has a part that no root describes.
    is_whole = sum(roots.values()) == sympy.degree(surface, variable)
    if not (is_whole and sympy.Poly(surface, variable).content().is_number):
        raise NotImplementedError
    yield from (value.subs(variable, root) for root in roots)


def _on_face(
    residual: Node, domain: Domain, axis: Coordinate, side: int, outward: int | None = None
) -> Any:
    outward = outward or 2 * side - 1
    singled_out = any(n.kind == "coordinate" and n.value.position for n in nodes.walk(residual))
    long_vector = len(_components(domain)) > _FEW
    if long_vector and (axis.position or (axis.size and singled_out)):
        raise NotImplementedError
    normal = {f"n_{axis.name}": outward * (_ON_FACE if axis.size else 1)}
    if axis.position:
        normal = {"n_x": outward * to_sympy(one_hot(axis.position, _FEW))}
    bound = domain.bounds_of(axis)[side]
    if bound is not None:
        return _Translator(domain, {axis: to_sympy(bound)}, normal)(residual)
    far = sympy.Dummy(positive=True)
    value = _Translator(domain, {axis: (2 * side - 1) * far}, normal)(residual)
    return sympy.limit(value, far, sympy.oo)


def _on_sphere(
    residual: Node,
    domain: Domain,
    space: list[Coordinate],
    center: list[Any],
    radii: list[Any],
    outward: int,
) -> Iterator[Any]:
    round_shape = len(set(radii)) == 1
    has_normal = any(node.kind == "data" for node in nodes.walk(residual))
    if has_normal and (not round_shape or space[0].position):
        raise NotImplementedError
    if any(axis.size for axis in space):
        if center != [0]:
            raise NotImplementedError
        translator = _Translator(domain, {}, {"n_x": outward * _X / radii[0]})
        translator.squares = radii[0] ** 2
        yield translator(residual)
        return
    plain = _Translator(domain, {}, {})
    units = [(plain.symbol(a) - c) / r for a, c, r in zip(space[:-1], center, radii, strict=False)]
    for sign in (1, -1):
        direction = [*units, sign * sympy.sqrt(1 - sum(unit**2 for unit in units))]
        normal = {f"n_{a.name}": outward * part for a, part in zip(space, direction, strict=True)}
        held = {space[-1]: center[-1] + radii[-1] * direction[-1]}
        yield _Translator(domain, held, normal)(residual)


def _integrated(integrand: Any, *limits: Any) -> Any:
    """Integrate term by term, with waves as exponentials, which SymPy does far sooner."""
    waves = (sympy.sin, sympy.cos, sympy.sinh, sympy.cosh)
    terms = sympy.Add.make_args(sympy.expand(integrand.rewrite(waves, sympy.exp)))
    return sympy.Add(*[sympy.integrate(sympy.powsimp(term), limits) for term in terms])


def _integral(integrand: Any, domain: Domain) -> Any:
    axes = _scalar_axes(domain, domain.axes)
    if not domain.is_box or any(axis.size for axis in axes):
        raise NotImplementedError
    plain = _Translator(domain, {}, {})
    ranges = [(plain.symbol(a), *[to_sympy(b) for b in domain.bounds_of(a) if b]) for a in axes]
    return sympy.integrate(sympy.expand(integrand), *ranges)
