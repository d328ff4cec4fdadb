"""What the fits of every family share: the sampled problem, its guide and the settings."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fexlit.checking.estimating import Estimator
from fexlit.errors import require
from fexlit.fitting.inputs import leaf_inputs
from fexlit.fitting.jobs import (
    FitSettings,
)
from fexlit.functionals.choice import FunctionalSettings, choose_functionals, natural_functional
from fexlit.functionals.eigen import LocalEigenvalue
from fexlit.functionals.sampled import SampledProblem
from fexlit.guides.numerical import Guidance
from fexlit.guides.sizing import size_by_a_solution
from fexlit.guides.values import GuideValues
from fexlit.problem.hints import read_hints
from fexlit.problem.problem import Problem
from fexlit.search.vocabulary import OperatorSettings, Vocabulary


class SampledProblems(NamedTuple):
    """What the search minimises, what the fine-tuning minimises, and what judges the outcome."""

    search: SampledProblem
    tuning: SampledProblem
    natural: SampledProblem


class Workspace:
    """A problem, ready to be fitted. Its guide is found only when it is asked for."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        problem: Problem,
        functional: FunctionalSettings,
        settings: FitSettings,
        operators: OperatorSettings,
    ) -> None:
        self.problem, self.settings = problem, settings
        self.is_literal = settings.method == "adam_bfgs"
        require(
            len(problem.unknowns) == 1 or not self.is_literal,
            "a system needs model.scorer.method: levenberg",
        )
        self.natural = natural_functional(problem)
        self._functionals = choose_functionals(self.natural, functional)
        self._hints = read_hints(problem, operators.from_statement)
        self.guidance = Guidance(self.natural)
        # A callback that knows the run's deadline replaces this.
        self.is_overdue: Callable[[], bool] = bool
        self.place(0, torch.empty(0, dtype=torch.float64, device="cpu"))
        inputs = leaf_inputs(self.problems.search)
        self.vocabulary = Vocabulary(operators, inputs, self._hints, self.is_literal)

    def steer(self) -> None:
        """Solve numerically for what the loss needs: the sizes, or a lowest mode with nodes."""
        if not isinstance(self.natural, LocalEigenvalue):
            size_by_a_solution(self.natural)
        elif not self.natural.has_nodeless_ground:
            self.guidance.guide  # noqa: B018

    def place(self, seed: int, prototype: Tensor) -> None:
        """Set the seed, and by example the dtype and device of the fits."""
        search, tuning = (
            SampledProblem(f, self._hints, seed, prototype) for f in self._functionals
        )
        exact = (
            prototype
            if prototype.dtype == torch.float64
            else torch.empty(0, dtype=torch.float64, device="cpu")
        )
        is_natural = search.functional is self.natural and exact is prototype
        natural = search if is_natural else SampledProblem(self.natural, self._hints, seed, exact)
        same = tuning.functional is search.functional
        self.problems = SampledProblems(search, search if same else tuning, natural)
        for name in ("estimator", "guided"):
            vars(self).pop(name, None)

    @cached_property
    def estimator(self) -> Estimator:
        return Estimator(self.problems.natural, self.guidance)

    @cached_property
    def guided(self) -> SampledProblem | None:
        """The guide's values as a functional, if there is a guide."""
        guide, natural = self.guidance.guide, self.problems.natural
        if guide is None:
            return None
        return SampledProblem(
            GuideValues(self.natural, guide), self._hints, natural.seed, natural.prototype
        )
