"""Complex expressions as pairs of real ones, and back again for display.

A complex unknown psi is the system of re(psi) and im(psi), so nothing below the language and the
results knows of complex numbers.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce

from fexlit.errors import FexlitError
from fexlit.expression import nodes
from fexlit.expression.constants import complexity
from fexlit.expression.nodes import HALF, ONE, ZERO, Node, call
from fexlit.expression.rewriting import expand
from fexlit.expression.substituting import rebuild, replace_nodes
from fexlit.expression.systems import components, joined

UNIT = nodes.data("i")
Pair = tuple[Node, Node]
_LINEAR = (*nodes.DEFERRED, "sum", "shift", "matvec", "at", "moved", "integral", "impulse")
_HIGHEST_EXPANDED = 12


def is_complex(node: Node) -> bool:
    return UNIT in nodes.walk(node)


def _times(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _inverse(z: Pair) -> Pair:
    square = z[0] ** 2 + z[1] ** 2
    return z[0] / square, -z[1] / square


def angle(y: Node, x: Node) -> Node:
    return 2 * call("atan", y / ((x**2 + y**2) ** HALF + x))


def _function(name: str, z: Pair) -> Pair:
    a, b = z

    def of(outer: str, inner: Node) -> Node:
        return (ONE if outer.startswith("cos") else ZERO) if inner is ZERO else call(outer, inner)

    match name:
        case "exp":
            return call("exp", a) * of("cos", b), call("exp", a) * of("sin", b)
        case "log":
            return call("log", a**2 + b**2) / 2, angle(b, a) if b is not ZERO else ZERO
        case "sin":
            return of("sin", a) * of("cosh", b), of("cos", a) * of("sinh", b)
        case "cos":
            return of("cos", a) * of("cosh", b), -of("sin", a) * of("sinh", b)
        case "sinh":
            return of("sinh", a) * of("cos", b), of("cosh", a) * of("sin", b)
        case "cosh":
            return of("cosh", a) * of("cos", b), of("sinh", a) * of("sin", b)
        case "tan" | "tanh":
            above, below = (_function(f + name[3:], z) for f in ("sin", "cos"))
            return _times(above, _inverse(below))
    needs = "a comparison, min or max" if name in ("abs", "sign") else name.split()[0]
    raise FexlitError(f"{needs} needs a real argument; use re, im or abs")


def _power(base: Node, exponent: Node) -> Pair:
    whole, z = nodes.integer(exponent), split(base)
    if whole is not None and abs(whole) <= _HIGHEST_EXPANDED:
        return reduce(_times, [z if whole > 0 else _inverse(z)] * abs(whole))
    if base.kind == "call" and base.value == "exp" and not is_complex(base):
        return _function("exp", split(base.args[0] * exponent))
    logarithm = _function("log", z) if is_complex(base) else (call("log", base), ZERO)
    return _function("exp", _times(logarithm, split(exponent)))


@lru_cache(maxsize=4096)
def split(node: Node) -> Pair:
    """Return the real and the imaginary part."""
    if not is_complex(node):
        return node, ZERO
    if node is UNIT:
        return ZERO, ONE
    if node.kind == "add":
        real, imaginary = zip(*map(split, node.args), strict=True)
        return nodes.add(*real), nodes.add(*imaginary)
    if node.kind == "mul":
        return reduce(_times, map(split, node.args))
    if node.kind == "pow":
        return _power(*node.args)
    if node.kind in _LINEAR and not any(map(is_complex, node.args[1:])):
        first, second = (
            part if part is ZERO else rebuild(node, [part, *node.args[1:]])
            for part in split(node.args[0])
        )
        return first, second
    return _function(node.value if node.kind == "call" else node.kind, split(node.args[0]))


def part_names(names: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{part}({name})" for name in names for part in ("re", "im"))


def are_parts(names: Sequence[str]) -> bool:
    return bool(names) and names[0].startswith("re(")


def _in_polar_form(real: Node, imaginary: Node) -> Node:
    """Return real + i*imaginary with its sines and cosines gathered into exponentials."""
    by_phase: dict[Node, list[Node]] = {}
    for term in nodes.terms_of(expand(real + UNIT * imaginary)):
        waves = [
            f for f in nodes.factors_of(term) if f.kind == "call" and f.value in ("sin", "cos")
        ]
        waves = [wave for wave in waves if wave.flags & nodes.POINT]
        if len(waves) != 1:
            by_phase.setdefault(ZERO, []).append(term)
            continue
        phase, half = waves[0].args[0], term / waves[0] / 2
        for sign in (1, -1):
            turned = half if waves[0].value == "cos" else -sign * UNIT * half
            by_phase.setdefault(sign * phase, []).append(replace_nodes(turned, {UNIT**2: -ONE}))
    return nodes.add(*[nodes.add(*c) * call("exp", UNIT * phase) for phase, c in by_phase.items()])


def as_written(formula: Node, names: Sequence[str]) -> tuple[Node, Sequence[str]]:
    """Return a formula and its unknowns as the problem has them: complex, if they are parts."""
    if not are_parts(names):
        return formula, names
    each, wholes = components(formula, len(names)), []
    for real, imaginary in zip(each[::2], each[1::2], strict=True):
        forms = [real + UNIT * imaginary]
        if not formula.flags & nodes.SHARED:
            forms.append(_in_polar_form(real, imaginary))
        wholes.append(min(forms, key=complexity))
    return joined(wholes), [name[3:-1] for name in names[::2]]
