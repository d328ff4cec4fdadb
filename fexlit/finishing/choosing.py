"""Choose among candidates: the fronts of accuracy against length, and the answer."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fexlit.checking.estimating import Estimator
from fexlit.checking.verifying import verify
from fexlit.expression import nodes
from fexlit.expression.magnitude import magnitude
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate, evaluate_all
from fexlit.finishing.examining import at_ends_of_time
from fexlit.finishing.pruning import prune
from fexlit.fitting.candidate import Candidate

# A longer formula joins a front only if it brings the loss or the error down to this share.
_WORTHWHILE = 0.7
# An approximation whose terms are this many times larger than their sum has lost too many digits,
# and rounding its constants would ruin it.
_MAX_CANCELLATION = 1e5
# An error may be this many times smaller than the root of the loss.
_LUCKIEST = 30
# No fine-tuning or luck makes up for this many times the loss.
_OUTCLASSED = 100
_AS_ACCURATE, _SIMILAR, _DECISIVE = 1.05, 5, 20
# A formula with this error is no better than zero, so one with no estimate may be preferred.
_WORTHLESS = 0.9
# With such a loss, a formula is near the solution only as noise is.
_NOISE = 1e12
# In turn, the factors by which the loss may grow for a shorter formula.
_SLACKS = (2, 8, 64, 4096)


def error_of(candidate: Candidate) -> float:
    return math.inf if candidate.error is None else candidate.error


def may_meet(candidate: Candidate, accuracy: float) -> bool:
    """Whether a loss is small enough for an estimate of the error to be worth its cost."""
    return abs(candidate.loss) ** 0.5 < _LUCKIEST * accuracy


def is_outclassed(candidate: Candidate, rival: Candidate) -> bool:
    return 0 < _OUTCLASSED * rival.loss < candidate.loss


def pareto_front(
    candidates: Sequence[Candidate],
    by: Callable[[Candidate], float] = lambda c: c.loss,
    length: Callable[[Candidate], int] = lambda c: c.complexity,
) -> list[Candidate]:
    """Return, from short to long, the candidates that are clearly better than all shorter ones."""
    front: list[Candidate] = []
    for candidate in sorted(candidates, key=lambda c: (length(c), by(c))):
        if not front or by(candidate) < by(front[-1]) - (1 - _WORTHWHILE) * abs(by(front[-1])):
            front.append(candidate)
    return front


def front_by_error(estimated: Sequence[Candidate]) -> list[Candidate]:
    return pareto_front(estimated, error_of, lambda c: c.size)


def cancels(formula: Node, samples: np.ndarray, factor: float = _MAX_CANCELLATION) -> bool:
    """Whether huge fitted terms cancel in a formula. Exact ones only add rounding to its error."""
    fitted = nodes.add(*[term for term in nodes.terms_of(formula) if term.flags & nodes.FITTED])
    with np.errstate(all="ignore"):
        each = evaluate_all([formula, magnitude(fitted)], samples)
    value, terms = (np.sqrt(np.mean(values**2)) for values in each)
    return bool(terms > factor * value)


def answer_among(estimated: Sequence[Candidate], accuracy: float | None) -> Candidate:
    """Return the shortest candidate that is accurate enough, or else the most accurate."""
    least = min(map(error_of, estimated))
    limit = accuracy if accuracy and least <= accuracy else least * _AS_ACCURATE
    return min((c for c in estimated if error_of(c) <= limit), key=lambda c: (c.size, error_of(c)))


def final_choice(
    estimator: Estimator,
    tuned: Sequence[Candidate],
    rivals: Sequence[Candidate],
    by_loss: Sequence[Candidate],
    accuracy: float | None,
    short: Sequence[Candidate] = (),
) -> tuple[Candidate, list[Candidate]]:
    """Return the answer, and the formulas for its table. Estimates decide, wherever there are any.

    Args:
        tuned: The fine-tuned trees, the best first.
        rivals: Other candidates, with their errors if those are known.
        by_loss: The front of loss against complexity.
        short: Formulas that are known to be safe, with their errors but no losses.
    """
    sampled, has_guide = estimator.sampled, estimator.guidance.guide is not None
    if tuned[0].loss < sampled.nearly_exact:
        verdict = verify(sampled, tuned[0].formula)
        if verdict.at_round_off and not estimator.refutes(tuned[0].formula, verdict):
            return tuned[0], list(by_loss)
    known = {c.formula: c for c in reversed(rivals) if c.error is not None}
    # Against a guide every candidate can be measured; paths are worth it only for a few.
    is_hopeless = any(is_outclassed(tuned[0], rival) for rival in known.values())
    few = list(rivals) if is_hopeless else [tuned[0], *rivals]
    unknown = [*tuned, *rivals, *by_loss] if has_guide else few
    sound = [
        c for c in unknown if c.formula not in known and not cancels(c.formula, sampled.samples)
    ]
    # An eigenvalue's error is no match for the distances of the rivals from the guide.
    checked = None if sampled.functional.problem.eigenvalue else tuned[0]
    for candidate in sound:
        error = (
            estimator.of_approximation(candidate.formula).value
            if candidate is checked or not has_guide
            else estimator.against_guide(candidate.formula)
        )
        known[candidate.formula] = replace(candidate, error=error)
    estimated = [candidate for candidate in known.values() if error_of(candidate) < math.inf]
    estimated = [c for c in estimated if c.loss < _NOISE] or estimated
    ends = at_ends_of_time(sampled.functional, sampled.samples)
    estimated = [c for c in estimated if np.isfinite(evaluate(c.formula, ends)).all()] or estimated
    if min(map(error_of, estimated), default=math.inf) > _WORTHLESS and len(estimated) < len(known):
        estimated = []
    if not estimated:
        return min(sound or tuned, key=lambda candidate: candidate.loss), list(by_loss)
    is_open = has_guide or (accuracy and min(map(error_of, [*estimated, *short])) <= accuracy)
    answer = answer_among([*estimated, *short] if is_open else _unrivalled(estimated), accuracy)
    if accuracy and error_of(answer) < accuracy and answer.is_plain and answer not in short:
        answer = _shortened(estimator, answer, accuracy)
    return answer, [*estimated, *short]


def _unrivalled(estimated: Sequence[Candidate]) -> list[Candidate]:
    """Estimates by sampling are noisy, so between similar ones a far smaller loss decides."""
    return [
        candidate
        for candidate in estimated
        if not any(
            0 < _DECISIVE * rival.loss < candidate.loss
            and error_of(rival) < _SIMILAR * error_of(candidate)
            for rival in estimated
        )
    ]


def _shortened(estimator: Estimator, candidate: Candidate, accuracy: float) -> Candidate:
    """Spend the accuracy that is to spare on dropping constants."""
    sampled = estimator.sampled
    for slack in _SLACKS:
        whole = replace(candidate, loss=sampled.loss(candidate.formula))
        shorter = prune(sampled, whole, slack)
        if shorter is whole or cancels(shorter.formula, sampled.samples):
            continue
        shorter = replace(shorter, error=estimator.of_approximation(shorter.formula).value)
        if error_of(shorter) > accuracy:
            break
        candidate = shorter
    return candidate
