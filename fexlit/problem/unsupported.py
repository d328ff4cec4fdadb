"""Name the feature when a statement fails because it asks for what cannot be stated."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from fexlit.errors import FexlitError
from fexlit.language.tokens import normalise

_EVENTS = (
    "events and resets are not supported; solve each span between two events as its own problem, "
    "or write a switch as 'a if y < 1 else b'"
)
_FRONTS = (
    "a moving front that is itself unknown is not supported; give its path in 'where', or fix it "
    "by a coordinate such as x/s(t)"
)
_LAYERS = (
    "one equation for each layer is not supported; write one equation, with a coefficient such as "
    "'k1 if x < 1 else k2'"
)
_INEQUALITY = "an inequality is no statement; for an obstacle, write max(equation, payoff - V) = 0"
_COMPARISON = r"[^=<>]*[<>]=?[^=<>]*"
# The first pattern that matches a whole statement names its feature.
_ANYWHERE = {r"(?i).*(\b(when|whenever|reset|event)\b|->|:=|\+=).*": _EVENTS}
_IN_EQUATIONS = {
    rf"[^=]+=[^=]+ (for|on|in|where) ({_COMPARISON}[^=]*|layer.*)": _LAYERS,
    rf"(?!.* if ){_COMPARISON}": _INEQUALITY,
}
_IN_CONDITIONS = {
    r".* (on|at) \w+ ?= ?\w+ ?\(t\)|.*\w\((t, ?)?\w+\(t\)(, ?t)?\).*": _FRONTS,
    rf"(?!.* if ){_COMPARISON}( (on|at|for) .*| everywhere)?": _INEQUALITY,
}


@contextmanager
def naming_features(texts: list[object], is_condition: bool = False) -> Iterator[None]:
    """Put a feature's own message in the place of any fault in reading some statements."""
    try:
        yield
    except FexlitError:
        patterns = _ANYWHERE | (_IN_CONDITIONS if is_condition else _IN_EQUATIONS)
        for text in (" ".join(normalise(t).split()) for t in texts if isinstance(t, str)):
            for pattern, message in patterns.items():
                if len(text) < 1000 and re.fullmatch(pattern, text):
                    raise FexlitError(message) from None
        raise
