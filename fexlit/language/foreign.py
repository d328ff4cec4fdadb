"""Name the cause when a text is in a notation that is not supported, and give the accepted one."""

import re

_UNITS = (
    "m cm mm km nm um μm s ms sec min h hr kg g K C degC W kW J kJ N kN Pa kPa MPa GPa bar Hz V A "
    "mol L rad deg ohm Ω ft"
)
UNITS = frozenset(_UNITS.split())
NO_UNITS = "units are not supported: write the bare number, with all values in one system of units"
_COMPLEX = "write complex numbers with i, and re, im, conj, abs or arg"
_IMAGINARY = (("im", False), ("conjugate", True))
_JULIA = "this looks like Julia: write 'u_t = u_xx' or 'du/dt = d2u/dx2', with '=' for '~'"
MATHEMATICA = "this looks like Mathematica: write y''(x), diff(u, x) and sin(x), in round brackets"
_LATEX = "LaTeX is not supported: write u_xx, du/dt, a/b, x^(n + 1) and pi, with no \\ or braces"
_BY_CHARACTER = {
    **dict.fromkeys("\\{}$", _LATEX),
    "~": _JULIA,
    "°": NO_UNITS,
    "|": "write abs(x) or norm(v) for bars, and 'u = 0 on x = 1' for a value at a place",
    "'": "a prime follows a name or a bracket with no space, as in y' or (k*y')'",
    '"': "write two single primes, as in y''",
    "∂": "write a derivative as ∂u/∂x or u_x, with a coordinate of the domain",
    "∫": "write an integral as integral(exp(s - x)*u(s), s, 0, x)",
    "!": "factorials and != are not supported",
    ".": "write diff(y, x) for a method call, and * for .*",
}


def stray_character(text: str, at: int) -> str:
    hint = _BY_CHARACTER.get(text[at])
    if text[at] in "{}'" and re.search(r"[\w']\[", text):
        hint = MATHEMATICA
    return f"unexpected character {text[at]!r} at column {at + 1}" + (f"; {hint}" if hint else "")


def unknown_name(name: str, follows_a_number: bool, next_symbol: str) -> str | None:
    """Return the likely cause of a name that means nothing, if it is a foreign notation."""
    if next_symbol == "[":
        return MATHEMATICA
    if next_symbol == "(" and re.fullmatch(r"D[a-z]{1,4}|Differential", name):
        return _JULIA
    if (name == "j" and follows_a_number) or (name, next_symbol == "(") in _IMAGINARY:
        return _COMPLEX
    return NO_UNITS if follows_a_number and name in UNITS else None
