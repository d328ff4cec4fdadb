"""What the calls of the problem language do with their arguments."""

from collections.abc import Sequence
from functools import partial, reduce

from fexlit.errors import FexlitError, require, suggestion
from fexlit.expression import nodes
from fexlit.expression.calculus import derivative
from fexlit.expression.complexes import UNIT, angle, is_complex, split
from fexlit.expression.function import Indexed
from fexlit.expression.functions import INDEXED, apply_function, heaviside
from fexlit.expression.nodes import HALF, Node, call
from fexlit.expression.program import constant_value
from fexlit.expression.substituting import shifted
from fexlit.expression.vectors import max_over, product_over, sum_over
from fexlit.language import matrices
from fexlit.language.limits import MAX_ORDER
from fexlit.language.scope import Scope
from fexlit.language.values import Value, elementwise, scalar
from fexlit.language.words import OF_COMPLEX_NUMBERS, arity, built_in_names, last_resorts

_REDUCTIONS = ("sum", "mean", "prod", "norm", "dot")
_IN_SPACE = ("grad", "lap", "div")
_COUPLINGS = ("shift", "hess", "diag", "trace")
_OF_CONSTANTS = ("number", "pi", "add", "mul", "pow", "call")
_EXTREMES = {"min": -1, "max": 1}


def apply(scope: Scope, name: str, args: Sequence[Value]) -> Value:
    """Return the value of a call."""
    if name.rstrip("'") in scope.functions:
        return scope.applied(name, args)
    if name not in (known := (*built_in_names(), *last_resorts(), *scope.functions)):
        raise FexlitError(f"unknown function '{name}'{suggestion(name, known)}")
    name = "lap" if name == "Δ" else name
    if name in _COUPLINGS:
        return _coupling(scope, name, args)
    if name in _EXTREMES and len(args) == 1 and args[0].is_vector:
        return _extreme(scope, _EXTREMES[name], args[0])
    misplaced = name in (*_REDUCTIONS, *_IN_SPACE, "diff") and any(arg.is_matrix for arg in args)
    require(not misplaced, f"{name} takes no matrix; use trace(...) or A @ v")
    if name == "diff":
        return _diff(scope, args)
    require(arity(name), f"write {name}(...)")
    _require_arity(name, args)
    require(name != "average", "average(...) must be the whole left side of a condition")
    if name in _IN_SPACE:
        return _space_derivative(scope, name, args[0])
    if name in _REDUCTIONS:
        require(all(arg.is_vector for arg in args), f"{name} needs a vector, not a scalar")
        return scalar(_reduced(scope, name, args))
    if name in _EXTREMES:
        return elementwise(partial(_extreme_of_two, _EXTREMES[name]), *args)
    if name in ("delta", "δ"):
        return elementwise(partial(_delta, scope), *args)
    if name in ("pow", "atan2"):
        return elementwise(nodes.power if name == "pow" else angle, *args)
    if name in (*OF_COMPLEX_NUMBERS, "abs"):
        return elementwise(partial(_of_parts, name), *args)
    if name == "mod":
        require(nodes.ZERO not in args[1].parts, "division by zero")
        return elementwise(lambda a, b: a - b * call("floor", a / b), *args)
    if name in INDEXED:
        return _with_a_constant(INDEXED[name], args)
    return elementwise(partial(apply_function, name), *args)


def _with_a_constant(family: Indexed, args: Sequence[Value]) -> Value:
    given, argument = args if family.comes_first else args[::-1]
    place, node = "first" if family.comes_first else "second", given.node
    is_constant = not given.is_vector and all(n.kind in _OF_CONSTANTS for n in nodes.walk(node))
    require(is_constant, f"the {place} argument of {family.name} must be a constant")
    index = node.value if node.kind == "number" else constant_value(node)
    require(family.admits(index), f"{family.name} needs {family.needs}")
    return elementwise(family.member(index).build, argument)


def _require_arity(name: str, args: Sequence[Value]) -> None:
    require(len(args) == arity(name), f"{name} takes {arity(name)} argument(s)")


def _of_parts(name: str, node: Node) -> Node:
    real, imaginary = split(node)
    match name:
        case "abs":
            return (real**2 + imaginary**2) ** HALF if is_complex(node) else call("abs", node)
        case "arg":
            return angle(imaginary, real)
    return {"re": real, "im": imaginary, "conj": real - UNIT * imaginary}[name]


def _diff(scope: Scope, args: Sequence[Value]) -> Value:
    require(len(args) > 1, "write diff(expression, x, ...)")
    along: list[str] = []
    for node in (arg.node for arg in args[1:]):
        if along and 0 < (nodes.integer(node) or 0) <= MAX_ORDER:
            along += along[-1:] * (int(node.value) - 1)
        else:
            require(node.kind == "coordinate", "diff takes coordinates after the expression")
            along.append(node.value.name)
    return scope.differentiate(args[0], along)


def _delta(scope: Scope, level: Node) -> Node:
    used = {node.value for node in nodes.walk(level) if node.kind == "coordinate"}
    axis = used.pop() if len(used) == 1 else None
    if (
        axis is None
        or axis.size
        or level.flags & nodes.UNKNOWN
        or (slope := derivative(level, axis)).flags & nodes.POINT
    ):
        raise FexlitError(
            "delta takes an expression that is linear in one coordinate, such as x - a"
        )
    require(slope is not nodes.ZERO, "the argument of delta must vary")
    impulse = nodes.make("impulse", axis, (heaviside(level),))
    scope.point_sources[impulse] = level
    return impulse / slope


def _extreme_of_two(sign: int, a: Node, b: Node) -> Node:
    return (a + b + sign * call("abs", a - b)) / 2


def _extreme(scope: Scope, sign: int, value: Value) -> Value:
    require(not value.is_matrix, "max and min take no matrix")
    if scope.vector:
        return scalar(sign * max_over(sign * value.node, scope.vector.size))
    return scalar(reduce(partial(_extreme_of_two, sign), value.parts))


def _coupling(scope: Scope, name: str, args: Sequence[Value]) -> Value:
    if scope.vector is None:
        raise FexlitError(f"{name} needs 'dim', which makes x a vector")
    _require_arity(name, args)
    first = args[0]
    if name == "trace":
        return matrices.trace(first, scope.vector)
    if name == "hess":
        require(not first.is_vector, "hess needs a scalar, not a vector")
        return Value((nodes.make("hessian", None, (first.node,)),), True)
    require(first.is_vector and not first.is_matrix, f"{name} needs a vector, such as x")
    if name == "diag":
        return Value((nodes.make("diagonal", None, (first.node,)),), True)
    offset = nodes.integer(args[1].node)
    if offset is None:
        raise FexlitError("shift moves by a whole number of places, as in shift(x, 1)")
    return Value((shifted(first.node, offset, scope.vector.size),), True)


def _reduced(scope: Scope, name: str, args: Sequence[Value]) -> Node:
    value = elementwise(nodes.mul, args[0], args[-1]) if name in ("norm", "dot") else args[0]
    dim = scope.vector.size if scope.vector else 0
    if name == "prod":
        return product_over(value.node, dim) if dim else nodes.mul(*value.parts)
    total = sum_over(value.node, dim) if dim else nodes.add(*value.parts)
    if name == "mean":
        return total / (dim or len(value.parts))
    return total**HALF if name == "norm" else total


def _space_derivative(scope: Scope, name: str, value: Value) -> Value:
    require(scope.space, f"{name} needs a space coordinate; '{scope.time_name}' is time")
    if name == "lap":
        require(not value.is_vector, "lap needs a scalar, not a vector")
        return _space_derivative(scope, "div", _space_derivative(scope, "grad", value))
    if name == "grad":
        require(not value.is_vector, "grad needs a scalar, not a vector")
        mixed = scope.vector and len(scope.space) > 1
        require(not mixed, "grad and lap need x to be the only space coordinate; use u_x, u_xx")
        return Value(tuple(scope.differentiate(value, [a.name]).node for a in scope.space), True)
    on_a_line = len(scope.space) == 1 and not scope.vector
    require(value.is_vector or on_a_line, "div needs a vector, not a scalar")
    pairs = zip(value.parts, scope.space, strict=False)
    slopes = tuple(scope.differentiate(scalar(part), [a.name]).node for part, a in pairs)
    return scalar(_reduced(scope, "sum", [Value(slopes, True)]))
