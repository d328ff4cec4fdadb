"""The names of the built-in calls, and how many arguments each takes."""

from fexlit.expression.function import Word
from fexlit.expression.functions import FUNCTIONS, INDEXED

# The calls that are no plain function of one argument. None is a number that the call checks.
_RESERVED: dict[str, int | None] = {
    **dict.fromkeys(["sum", "mean", "prod", "norm", "grad", "lap", "div", "average"], 1),
    **dict.fromkeys(["dot", "pow", "min", "max"], 2),
    "diff": None,
}
_YIELDING: dict[str, int | None] = {
    **dict.fromkeys(["hess", "diag", "trace", "delta", "δ", "Δ"], 1),
    **dict.fromkeys(["shift", "atan2"], 2),
    **dict.fromkeys(["matrix", "integral"], None),
}

OF_COMPLEX_NUMBERS = ("re", "im", "conj", "arg")
_LAST_RESORTS: dict[str, int | None] = {"mod": 2, **dict.fromkeys(OF_COMPLEX_NUMBERS, 1)}


def reserved_names() -> list[str]:
    """Return the calls whose name no definition may take."""
    return [*[name for name, f in FUNCTIONS.items() if f.word is Word.RESERVED], *_RESERVED]


def built_in_names() -> list[str]:
    words = [name for name, f in FUNCTIONS.items() if f.word in (Word.RESERVED, Word.YIELDING)]
    return [*words, *_RESERVED, *_YIELDING]


def last_resorts() -> list[str]:
    """Return the calls that a name stands for only if it has no other reading."""
    words = [name for name, f in FUNCTIONS.items() if f.word is Word.LAST_RESORT]
    return [*words, *INDEXED, *_LAST_RESORTS]


def arity(name: str) -> int | None:
    return (_RESERVED | _YIELDING | _LAST_RESORTS).get(name, 2 if name in INDEXED else 1)
