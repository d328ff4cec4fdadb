"""Keep a time step of an ODE from passing over a narrow function of the unknown.

The stages of a step are samples. Their ranges enclose the equation's gates over the whole step.
"""

import numpy as np

from fexlit.expression.intervals import Enclosures, Interval
from fexlit.guides.collocation import CALL, Rows
from fexlit.guides.guide import Budget
from fexlit.guides.layout import Layout
from fexlit.guides.splines import SplineSpace
from fexlit.problem.surveys import atoms_of
from fexlit.surveying.gates import Gate, effects, gates_of

# A gate matters if it can change the equation by this share of its natural size.
_NEGLIGIBLE = 1e-13


class Lookout:
    """With space, a step has too many points to watch, and the survey of the formula checks."""

    def __init__(self, layout: Layout, space: SplineSpace, budget: Budget) -> None:
        self.layout, self.budget = layout, budget
        forms = () if space.axes else layout.forms
        self._gates = [gates_of(form, of_unknowns=True) for form in forms]
        self._point, normal = layout.samples[:1], np.zeros(layout.domain.width)
        atoms = dict.fromkeys(atom for form in forms for atom in atoms_of(form))
        self._atoms = {atom: Rows(layout, space, atom, self._point, normal) for atom in atoms}

    def is_passed_over(
        self, time: float, step: float, shares: np.ndarray, state: np.ndarray, fields: np.ndarray
    ) -> bool:
        """Judge a step, given the derivatives at its start and (derivatives, unknowns, stages)."""
        if not self._atoms:
            return False
        assert self.layout.marching is not None
        self.budget.spend(3 * CALL * len(self._atoms))
        start = np.vstack([state, fields[-1, :, 0]])
        times, values = time + step * np.append(0, shares), {}
        for atom, rows in self._atoms.items():
            rows.at_times(times)
            values[atom] = rows.residual(np.concatenate([start[..., None], fields], axis=2))[0]
        points = np.tile(self._point, (len(times), 1))
        points[:, self.layout.marching.column] = times
        # The first box is the whole step, and each of the others one moment of it.
        low, high = (np.vstack([end(axis=0), points]) for end in (points.min, points.max))
        enclose = Enclosures(low, high)
        for atom, found in values.items():
            ends = (np.append(end(), found)[:, None] for end in (found.min, found.max))
            enclose.known[atom] = Interval(*ends)
        for form, size, gates in zip(
            self.layout.forms, self.layout.sizes, self._gates, strict=True
        ):
            wild = [gate for gate in gates if gate.is_wild(enclose)[0]]
            effect = effects(form, enclose) if wild else {}
            wild = [g for g in wild if g.node in effect and effect[g.node][0] > _NEGLIGIBLE * size]
            # One break with a moment on either side is seen, and left to the control of the error.
            if len(wild) > 1 or any(not _is_seen(gate, enclose) for gate in wild):
                return True
        return False


def _is_seen(gate: Gate, enclose: Enclosures) -> bool:
    levels = enclose(gate.level).low[1:]
    return gate.is_piecewise and levels.min() <= 0 <= levels.max()
