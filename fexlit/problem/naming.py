"""Work out from a problem's text what its unknown is called, and how its calls are ordered."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from fexlit.errors import FexlitError, require
from fexlit.expression import nodes
from fexlit.expression.nodes import Coordinate
from fexlit.language.cursor import tokens_of
from fexlit.language.glued import split_name
from fexlit.language.scope import Scope
from fexlit.language.tokens import Token
from fexlit.language.values import scalar
from fexlit.language.words import last_resorts

_WORDS = ("if", "else", "and", "or", "on", "at", "inf", "boundary", "holes", "periodic", "in")


def _tokens(text: object, scope: Scope) -> list[Token]:
    """Return no tokens for a text that is faulty; its fault is reported when it is parsed."""
    with suppress(FexlitError):
        return tokens_of(text, scope) if isinstance(text, str) else []
    return []


def _differentiated(tokens: list[Token], scope: Scope) -> Iterator[str]:
    for token in tokens:
        if token.kind == "leibniz" or token.text.endswith("'"):
            yield token.text.rstrip("'")
        elif token.kind == "name" and "_" in token.text and not scope.is_defined(token.text):
            for head in [token.text[:k] for k, c in enumerate(token.text[:60]) if c == "_"]:
                with suppress(FexlitError):
                    replace(scope, unknown=True, unknown_names=(head,)).lookup(token.text)
                    yield head
                    break
        elif token.text.startswith("Δ") and not scope.is_defined(token.text):
            yield token.text[1:]


def name_of_unknown(
    equation: object, conditions: Sequence[object], defined: Iterable[str], scope: Scope
) -> str:
    """Return the one undefined name that is differentiated, or else u."""
    scope = replace(scope, names=dict.fromkeys(defined, scalar(nodes.ONE)), unknown_names=())
    tokens = _tokens(equation, scope)

    def is_free(name: str) -> bool:
        return bool(name) and not (
            scope.is_defined(name) or scope.is_function(name) or name in _WORDS
        )

    names = [token.text for token in tokens if token.kind == "name"]
    if is_free("u") and any(name.startswith(("u_", "u'")) and is_free(name) for name in names):
        return "u"
    heads = list(dict.fromkeys(filter(is_free, _differentiated(tokens, scope))))
    if not heads:
        free = [name for name in dict.fromkeys(names) if is_free(name)]
        free = [name for name in free if name not in last_resorts()] or free
        in_brackets = [
            t.text
            for t, before in zip(tokens[2:], tokens, strict=False)
            if before.text in ("diff", "lap", "hess", "grad")
        ]
        in_brackets += [
            t.text
            for t, before in zip(tokens[1:], tokens, strict=False)
            if before.text in ("lap", "grad", "Δ")
        ]
        has_derivative = any(t.kind == "leibniz" or t.text in ("diff", "div") for t in tokens)
        heads = [name for name in free if name in in_brackets] or (
            free if has_derivative and len(free) == 1 else []
        )
        return heads[0] if len(heads) == 1 and "u" not in free else "u"

    def explains(candidate: str, head: str) -> bool:
        """Whether a head such as xy or yy is known factors, and then the candidate."""
        with suppress(FexlitError):
            return bool(
                split_name(
                    head,
                    lambda p: p == candidate or (scope.is_defined(p) and p not in ("e", "d")),
                    candidate.__eq__,
                )
            )
        return True

    endings = dict.fromkeys(head[k:] for head in heads for k in range(len(head)))
    options = [
        name for name in endings if is_free(name) and all(explains(name, head) for head in heads)
    ]
    require(
        options,
        f"it differentiates {' and '.join(heads[:3])}, but there is only one equation",
    )
    mentioned = {
        t.text.rstrip("'").partition("_")[0] for text in conditions for t in _tokens(text, scope)
    }
    return max(options, key=lambda name: (name in mentioned, len(name)))


def names_of_unknowns(
    equations: Sequence[object], defined: Iterable[str], scope: Scope
) -> list[str]:
    """Return the undefined names that the equations of a system differentiate, in their order."""
    scope = replace(scope, names=dict.fromkeys(defined, scalar(nodes.ONE)), unknown_names=())
    found: list[str] = []
    for tokens in (_tokens(equation, scope) for equation in equations):
        found += _differentiated(tokens, scope)
        triples = zip(tokens, tokens[1:], tokens[2:], strict=False)
        found += [inner.text for head, _, inner in triples if head.text in ("lap", "diff", "grad")]
    return [
        name
        for name in dict.fromkeys(found)
        if name.isidentifier() and not (scope.is_defined(name) or scope.is_function(name))
    ]


def undifferentiated(
    equations: Sequence[object], defined: Iterable[str], unknowns: Sequence[str], scope: Scope
) -> list[str]:
    """Return the names in the equations that mean nothing yet, such as a multiplier."""
    known = dict.fromkeys(set(defined) - set(unknowns), scalar(nodes.ONE))
    scope = replace(scope, names=known, unknown_names=tuple(unknowns))

    def is_known(name: str) -> bool:
        return scope.is_defined(name) or scope.is_of_unknown(name) or scope.is_function(name)

    def is_a_product(name: str) -> bool:
        with suppress(FexlitError):
            return bool(split_name(name, is_known, is_known))
        return True

    names = [t.text for text in equations for t in _tokens(text, scope) if t.kind == "name"]
    free = [n for n in dict.fromkeys(names) if n not in (*_WORDS, *last_resorts(), "i", "I")]
    return [n for n in free if n.isidentifier() and not (is_known(n) or is_a_product(n))]


def mentions(name: str, texts: Sequence[object], scope: Scope) -> bool:
    """Whether a name, or a derivative of it, stands in some texts. A function is not read."""
    used = [token.text for text in texts for token in _tokens(text, scope)]
    return any(map(callable, texts)) or any(t.rstrip("'").partition("_")[0] == name for t in used)


def argument_order(texts: Sequence[object], scope: Scope) -> tuple[Coordinate, ...]:
    """Return the coordinates as calls of the unknown list them, or else as the domain does."""
    shown: dict[Coordinate, int] = {}
    for tokens in (_tokens(text, scope) for text in texts):
        for k, token in enumerate(tokens[:-1]):
            if scope.is_of_unknown(token.text) and tokens[k + 1].text == "(":
                entries = _entries(tokens[k + 2 : k + 200])
                for position, entry in enumerate(
                    entries if len(entries) == len(scope.coordinates) else []
                ):
                    if (
                        len(entry) == 1
                        and (axis := scope.axis(entry[0])) in scope.coordinates
                        and position not in shown.values()
                    ):
                        assert axis is not None
                        shown.setdefault(axis, position)
    others = iter(axis for axis in scope.coordinates if axis not in shown)
    by_position = {position: axis for axis, position in shown.items()}
    return tuple(
        by_position.get(position) or next(others) for position in range(len(scope.coordinates))
    )


def _entries(tokens: list[Token]) -> list[list[str]]:
    entries, depth = [list[str]()], 0
    for token in tokens:
        depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
        if depth < 0:
            break
        if token.text == "," and not depth:
            entries.append([])
        else:
            entries[-1].append(token.text)
    return entries
