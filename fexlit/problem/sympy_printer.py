"""Print a SymPy object in the problem language."""

from collections.abc import Mapping
from typing import Any

import sympy
from sympy.core.function import AppliedUndef
from sympy.printing.str import StrPrinter

_NAMES = {"Abs": "abs", "DiracDelta": "delta"}


class Printer(StrPrinter):
    def call(self, name: str, *args: Any) -> str:
        return f"{name}({', '.join(map(self._print, args))})"

    def _print_Equality(self, equation: Any) -> str:
        return f"{self._print(equation.lhs)} = {self._print(equation.rhs)}"

    def _print_Derivative(self, derivative: Any, places: Mapping | None = None) -> str:
        inner = derivative.expr
        if not isinstance(inner, AppliedUndef):
            return self.call("diff", inner, *derivative.variables)
        name = f"{inner.func}_{'_'.join(map(str, derivative.variables))}"
        return self.call(name, *[arg.subs(places or {}) for arg in inner.args])

    def _print_Subs(self, subs: Any) -> str:
        return self._print_Derivative(subs.expr, dict(zip(subs.variables, subs.point, strict=True)))

    def _print_Piecewise(self, pieces: Any) -> str:
        cases = [f"{self._print(v)} if {self._print(c)} else " for v, c in pieces.args[:-1]]
        value, condition = pieces.args[-1]
        otherwise = "" if condition is sympy.true else f" if {self._print(condition)} else 0"
        return f"({''.join(cases)}{self._print(value)}{otherwise})"

    def _print_And(self, both: Any) -> str:
        return " and ".join(map(self._print, both.args))

    def _print_Or(self, either: Any) -> str:
        return " or ".join(map(self._print, sympy.to_dnf(either).args))

    def _print_Function(self, call: Any) -> str:
        name = call.func.__name__
        return self.call(_NAMES.get(name, name), *call.args)

    def _print_Heaviside(self, step: Any) -> str:
        return self.call("heaviside", step.args[0])

    def _print_LatticeOp(self, extreme: Any) -> str:
        first, *rest = extreme.args
        return self.call(extreme.func.__name__.lower(), first, extreme.func(*rest))

    def _print_Exp1(self, _: Any) -> str:
        return "exp(1)"

    def _print_Float(self, number: Any) -> str:
        return repr(float(number))
