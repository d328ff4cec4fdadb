"""Read integral(expression, s, a, b), and the calls such as u(s) inside it."""

from dataclasses import replace
from itertools import pairwise

from fexlit.errors import require
from fexlit.expression import nodes
from fexlit.expression.calculus import slope, without_impulses
from fexlit.expression.functions import primitive
from fexlit.expression.integrals import Rule, dummy, integral, moved
from fexlit.expression.nodes import BOUND, INTEGRAL, POINT, UNKNOWN, Node, call
from fexlit.expression.substituting import replace_nodes
from fexlit.language.calls import INFINITY, CallReader
from fexlit.language.cursor import at_column
from fexlit.language.tokens import Token
from fexlit.language.values import Value, elementwise, scalar

_USAGE = "write integral(expression, s, lower, upper)"
_MAX_KINKS = 4
# Towards an infinite bound, the rule has this many points.
_POINTS_TO_INFINITY = 96


class IntegralReader(CallReader):
    def integral(self) -> Value:
        """Read the bracket that follows the word `integral`."""
        outer, inside = self.scope, self.bracket_tokens(self.tokens)
        require(not outer.vector, "integrals cannot be combined with 'dim'")
        require(not outer.is_in_an_integral, "an integral inside another is not supported")
        depth, commas = 0, []
        for k, token in enumerate(inside):
            depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
            commas += [k] if token.text == "," and depth == 1 else []
        require(len(commas) == 3 and commas[1] == commas[0] + 2, _USAGE)
        name = inside[commas[0] + 1].text
        is_new = name.isidentifier() and not (outer.is_of_unknown(name) or outer.is_function(name))
        require(is_new, f"'{name}' cannot be the variable of an integral; {_USAGE}")
        axis = outer.axis(name)
        names = outer.names if axis else outer.names | {name: scalar(dummy(name))}
        self.scope = replace(outer, names=names, is_in_an_integral=True)
        self.expect("(")
        integrand = outer.as_scalar(self.expression())
        self.scope = outer
        require(without_impulses(integrand) is integrand, "delta cannot stand in an integral")
        # A coordinate may be the variable itself, as in integral(u, x, 0, 1).
        integrand = moved(integrand, {axis: dummy(name)}) if axis else integrand
        del self.tokens[-3:]
        lower, upper = self._bound(","), self._bound(")")
        return scalar(_integral(integrand, name, lower, upper))

    def _bound(self, closing: str) -> Node | int:
        """Return a bound, or the sign of an infinite one."""
        ahead = [token.text for token in self.tokens[:-4:-1]]
        signed = ahead[0] in "+-" and len(ahead) > 2
        if ahead[signed] in INFINITY and not self.scope.is_defined(ahead[signed]):
            del self.tokens[-1 - signed :]
            self.expect(closing)
            return -1 if ahead[0] == "-" else 1
        bound = self.scope.as_scalar(self.expression())
        self.expect(closing)
        require(not bound.flags & (UNKNOWN | INTEGRAL), "a bound must be a plain expression")
        return bound

    def with_bracket(self, token: Token, value: Value) -> Value:
        bracket, scope = self.tokens[-1], self.scope
        is_call = bracket.text == "(" and not bracket.is_spaced and value.node.flags & UNKNOWN
        if not (is_call and (scope.is_in_an_integral or self._may_be_a_delay())):
            return super().with_bracket(token, value)
        self.expect("(")
        places, order = (
            list(map(scope.as_scalar, self.listed(")"))),
            scope.arguments or scope.coordinates,
        )
        with at_column(token):
            names = ", ".join(axis.name for axis in order)
            require(
                len(places) == len(order), f"{token.text} takes {len(order)} argument(s): {names}"
            )
            require(not any(p.flags & UNKNOWN for p in places), "a place cannot hold an unknown")
        pairs = zip(order, places, strict=True)
        elsewhere = {axis: place for axis, place in pairs if place is not nodes.coordinate(axis)}
        return elementwise(lambda node: moved(node, elsewhere), value) if elsewhere else value

    def _may_be_a_delay(self) -> bool:
        """Whether the next bracket, in an ODE, is more than the coordinate and has no unknown."""
        scope, inside = self.scope, [token.text for token in self.bracket_tokens(self.tokens)[1:-1]]
        is_an_ode = len(scope.axes) == 1 and not scope.vector and not self.takes_places
        names = (scope.lookup(text).node for text in inside if scope.is_defined(text))
        has_unknown = any(map(scope.is_of_unknown, inside)) or any(n.flags & UNKNOWN for n in names)
        return is_an_ode and len(inside) > 1 and scope.axes[0].name in inside and not has_unknown

    def listed(self, closing: str) -> list[Value]:
        entries = [self.expression()]
        while self.accept(","):
            entries.append(self.expression())
        self.expect(closing)
        return entries


def _integral(integrand: Node, name: str, lower: Node | int, upper: Node | int) -> Node:
    s = dummy(name)
    if isinstance(lower, int) and isinstance(upper, int):
        return _integral(integrand, name, lower, nodes.ZERO) + _integral(
            integrand, name, nodes.ZERO, upper
        )
    if isinstance(lower, int):
        return -_integral(integrand, name, upper, lower)
    if isinstance(upper, int):
        mapped = replace_nodes(integrand, {s: lower + upper * s / (1 - s)}) * upper / (1 - s) ** 2
        return integral(mapped, Rule(name, _POINTS_TO_INFINITY), nodes.ZERO, nodes.ONE)
    calls = [n for n in nodes.walk(integrand) if n.flags & (BOUND | UNKNOWN) == BOUND]
    kinks = [n.args[0] for n in calls if n.kind == "call" and n.value in ("abs", "sign")]
    roots = list(dict.fromkeys(filter(None, (_root(level, s) for level in kinks))))
    require(len(roots) <= _MAX_KINKS, f"an integrand may have at most {_MAX_KINKS} kinks")
    is_singular = any(
        n.kind == "call"
        and primitive(n.value).breaks
        and n.value not in ("abs", "sign")
        or n.kind == "pow"
        and nodes.integer(n.args[1]) is None
        and n.args[0].flags & BOUND
        for n in calls
    )
    # A Gauss rule is exact only between kinks, so the range is cut at each, in their order.
    edges = [lower, upper]
    for root in roots:
        edges = [lower, *[_median(root, a, b) for a, b in pairwise(edges)], upper]
    rule = Rule(name, is_crowded=is_singular)
    return nodes.add(*[integral(integrand, rule, a, b) for a, b in pairwise(edges)])


def _root(level: Node, variable: Node) -> Node | None:
    """Return where a level that is linear in the variable is zero."""
    rate = slope(level, variable)
    is_linear = rate is not nodes.ZERO and not rate.flags & POINT
    return -replace_nodes(level, {variable: nodes.ZERO}) / rate if is_linear else None


def _median(value: Node, one: Node, other: Node) -> Node:
    """Return a value, held between two others of which the first is the lower."""
    return (one + other + call("abs", value - one) - call("abs", value - other)) / 2
