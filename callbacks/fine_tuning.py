"""Fine-tuning: what happens to the pool once the search has ended."""

import math
import time
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from lightning.pytorch import Callback, LightningModule, Trainer

from fexlit.calibrating.calibration import by_formula
from fexlit.callbacks.lookup import find, maybe, module_of
from fexlit.callbacks.pool import CandidatePool
from fexlit.callbacks.run_folder import safe_point
from fexlit.callbacks.stages import ExpandingTrees
from fexlit.checking.estimating import Estimator
from fexlit.checking.verifying import Verdict
from fexlit.errors import require
from fexlit.expression import nodes
from fexlit.expression.constants import count_fitted
from fexlit.finishing.choosing import error_of, final_choice, is_outclassed
from fexlit.finishing.correcting import corrected_at_focus
from fexlit.finishing.tabling import Tabler
from fexlit.finishing.tidying import displayed, made_exact, presentable
from fexlit.fitting import tuning
from fexlit.fitting.alternating import alternate
from fexlit.fitting.candidate import Candidate
from fexlit.functionals.choice import natural_functional
from fexlit.functionals.sampled import SampledProblem
from fexlit.results.spectra import summarise_modes, with_best_eigenvalue
from fexlit.results.summary import shown_as, summarise, table_of
from fexlit.results.wording import error_of_formula
from fexlit.search.sharing import on_any_rank, on_first_rank, share

_DEFAULT_ITERATIONS = {"levenberg": 96, "adam": 20_000}
# When a limit of the trainer has ended the search, the result is due within half a minute.
_GRACE_SECONDS, _GRACE_IF_HOPELESS = 12, 2
# Levenberg-Marquardt has all but converged in the search, so long formulas need few rivals.
_CONSTANTS_IN_ALL = 250
# A mean over paths would be more accurate at the focus than a formula with this error.
_ROUGH = 3e-3


class FineTuning(Callback):
    """Fine-tunes the pool, shared among the ranks, and then tidies and checks the best formula.

    Args:
        method: `levenberg`, or the paper's `adam` with cosine decay.
        iterations: The most iterations for each candidate; null is 96, or 20,000 for `adam`.
        learning_rate: The first learning rate of `adam`.
        tidy: Whether the best formula is pruned and its constants are snapped.
        proof_seconds: The time that SymPy gets for a proof; 0 attempts none.
        alternations: For an eigenproblem, the loops of the paper's iteration on u = exp(v).
    """

    def __init__(
        self,
        method: Literal["levenberg", "adam"] = "levenberg",
        iterations: int | None = None,
        learning_rate: float = 0.01,
        tidy: bool = True,
        proof_seconds: float = 8.0,
        alternations: int = 0,
    ) -> None:
        require(iterations is None or iterations >= 0, "finetune.iterations must not be negative")
        require(learning_rate > 0, "finetune.learning_rate must be positive")
        self.method, self.learning_rate, self.tidy = method, learning_rate, tidy
        self.iterations = _DEFAULT_ITERATIONS[method] if iterations is None else iterations
        self.proof_seconds, self.alternations = proof_seconds, alternations
        self._forget(-1)

    def _forget(self, steps: int) -> None:
        self.after_steps, self.completed = steps, 0
        self.progress: list[tuning.Progress] = []
        self.result: dict[str, Any] | None = None
        # On the first rank, the problem that the result is about.
        self.answered: SampledProblem | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        problem = module_of(trainer).problem
        may_alternate = problem.eigenvalue and problem.modes == 1
        require(
            may_alternate or not self.alternations,
            "finetune.alternations needs an eigenproblem with one mode",
        )

    def on_train_batch_start(self, *_: Any, **__: Any) -> None:
        # A search that goes on outdates any fine-tuning of its earlier pool.
        self._forget(-1)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module, stages = module_of(trainer), maybe(trainer, ExpandingTrees)
        solved = stages.solved if stages else None
        if self.after_steps != module.steps:
            self._forget(module.steps)
            self.progress = [] if solved else list(map(tuning.begin, self._entrants(trainer)))
            safe_point(trainer, "fine-tuning", save=True)
        self._tune(trainer, hurried=not (stages and stages.is_over(trainer)))
        # The verdict is never taken from a checkpoint: `exact` or the time for a proof may differ.
        self.result = on_first_rank(trainer, partial(self._conclude, trainer))
        safe_point(trainer, "fine-tuning", save=True)

    def _entrants(self, trainer: Trainer) -> list[Candidate]:
        pool = [c for c in find(trainer, CandidatePool).candidates if c.is_plain]
        if not pool:
            zero = nodes.ZERO
            return [Candidate(zero, module_of(trainer).workspace.problems.tuning.loss(zero))]
        if self.method == "adam":
            return pool
        if (best := find(trainer, CandidatePool).best) and is_outclassed(pool[0], best):
            return pool[:1]
        return pool[: max(1, _CONSTANTS_IN_ALL // max(1, count_fitted(pool[0].formula)))]

    def _tune(self, trainer: Trainer, hurried: bool) -> None:
        sampled = module_of(trainer).workspace.problems.tuning
        best = find(trainer, CandidatePool).best
        entrants = [Candidate.from_data(progress["candidate"]) for progress in self.progress[:1]]
        is_hopeless = best and any(is_outclassed(entrant, best) for entrant in entrants)
        grace = _GRACE_IF_HOPELESS if is_hopeless else _GRACE_SECONDS
        deadline = time.monotonic() + grace if hurried else math.inf

        def is_overdue() -> bool:
            return time.monotonic() > deadline

        while self.completed < self.iterations:
            active = [k for k, progress in enumerate(self.progress) if not progress["done"]]
            if not active or on_any_rank(trainer, is_overdue()):
                self.completed = self.iterations
                return
            end = min(self.iterations, self.completed + tuning.ITERATIONS_PER_SLICE[self.method])
            steps = range(self.completed, end)
            if self.method == "adam":
                advance = partial(
                    tuning.advance_by_adam, sampled, steps, self.iterations, self.learning_rate
                )
            else:
                advance = partial(
                    tuning.advance_precisely, sampled, len(steps), is_overdue=is_overdue
                )
            outcomes = share(trainer, [partial(advance, self.progress[k]) for k in active])
            for k, outcome in zip(active, outcomes, strict=True):
                self.progress[k] = outcome
            self.completed = end
            safe_point(trainer, f"fine-tuning {end}/{self.iterations}")

    def _conclude(self, trainer: Trainer) -> dict[str, Any]:
        module, pool, stages = (
            module_of(trainer),
            find(trainer, CandidatePool),
            maybe(trainer, ExpandingTrees),
        )
        solved, verdict = (stages.solved, stages.solution.verdict) if stages else (None, None)
        problems, estimator = module.workspace.problems, module.workspace.estimator
        tuned = [Candidate.from_data(progress["candidate"]) for progress in self.progress]
        ranked = [solved] if solved else sorted(tuned, key=lambda candidate: candidate.loss)
        best, extra = ranked[0], dict[str, Any]()
        if self.alternations:
            leaves = module.workspace.vocabulary.plain_leaves
            best, gammas = alternate(problems.natural, ranked, leaves, self.alternations)
            extra = {"eigenvalue_iterates": gammas}
        if (
            self.tidy
            and best is not solved
            and problems.tuning.functional is problems.natural.functional
        ):
            best = presentable(problems.natural, best)
        rows = pool.front
        if not solved and not self.alternations:
            best, rows = _answer_and_rows(estimator, [best, *ranked[1:]], pool, stages)
        sampled, calibration = problems.natural, module.calibration
        if module.problem.readings and not calibration:
            calibration = by_formula(module.problem, best.formula, best.error or 0.0)
            sampled = sampled.of_another(natural_functional(calibration.problem))
            best = Candidate(calibration.specialised(best.formula, module.problem), best.loss)
            best, rows, estimator = presentable(sampled, best), [], Estimator(sampled)
        names, self.answered = sampled.functional.problem.unknowns, sampled
        if sampled.functional.problem.modes_of:
            summary = summarise_modes(sampled, best, self.proof_seconds)
        else:
            summary, best = self._summary(
                estimator, best, verdict if best is solved else None, pool
            )
        extra["table"] = table_of(rows, best, error_of_formula(summary), names)
        if sampled.functional.problem.eigenvalue and not self.alternations:
            summary = with_best_eigenvalue(sampled, best.formula, summary)
        if summary["status"] == "approximate" and stages and stages.has_ended_unasked(trainer):
            extra["ended_unasked"] = True
        return (calibration.added_to(summary) if calibration else summary) | extra

    def _summary(
        self, estimator: Estimator, best: Candidate, verdict: Verdict | None, pool: CandidatePool
    ) -> tuple[dict[str, Any], Candidate]:
        """Check the answer, with exact constants if it has any, and return it as it is shown."""
        sampled = estimator.sampled
        if self.tidy and best.loss < sampled.nearly_exact:
            exact = made_exact(sampled, best, self.proof_seconds / 2)
            best, verdict = exact, verdict if exact is best else None
        summary = summarise(sampled, best, self.proof_seconds, verdict, estimator)
        is_exact = summary["status"] != "approximate"
        if self.tidy and is_exact and not sampled.functional.problem.eigenvalue:
            best = replace(best, formula=displayed(sampled, best, [*pool.front, *pool.candidates]))
            summary = shown_as(summary, best)
        return summary, best

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("after_steps", "completed", "progress")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.after_steps, self.completed = state_dict["after_steps"], state_dict["completed"]
        self.progress = state_dict["progress"]

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self.result:
            checkpoint["solution"] = self.result


def _answer_and_rows(
    estimator: Estimator, tuned: list[Candidate], pool: CandidatePool, stages: ExpandingTrees | None
) -> tuple[Candidate, list[Candidate]]:
    rivals, short, accuracy = list(pool.estimated), [], None
    if stages:
        rivals += stages.plan.finalists
        short, accuracy = stages.plan.lead.short_formulas, stages.accuracy
        if (shortest := stages.gains.shortest) and not math.isnan(shortest.loss):
            rivals.append(shortest)
    answer, rows = final_choice(estimator, tuned, rivals, pool.front, accuracy, short)
    if error_of(answer) > max(_ROUGH, accuracy or 0) and not estimator.guidance.guide:
        formula = corrected_at_focus(estimator.sampled, answer.formula)
        if formula is not answer.formula:
            answer = replace(answer, formula=formula, loss=estimator.sampled.loss(formula))
    if answer.error is None or estimator.sampled.functional.problem.eigenvalue:
        return answer, rows
    tabler = Tabler(estimator, [answer, *rows])
    if accuracy or math.isnan(answer.loss):
        answer = tabler.printable(answer, max(accuracy or math.inf, error_of(answer)))
    return answer, tabler.rows(rows, answer)
