"""Score the controller's choices for a layered formula, and fit the best of them for a while."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from fexlit.expression.nodes import Node
from fexlit.fitting.layered_fit import FIRST_HORIZON, Outcome
from fexlit.fitting.layered_training import Training
from fexlit.search.family import Share
from fexlit.search.layers.moves import LAYER_MOVES, Choice, Materials
from fexlit.seeding import generator
from fexlit.suggesting.frames import Frame
from fexlit.trees.layered import Layered

_STARTS, _FINALISTS = 10, 3
_SCREENED, _FEW_LEAVES = 8, 3
_WORK_OF_A_PROPOSAL = 0.02
# A formula is drawn afresh only once it has this many times the constants of the last such time.
_OUTGROWN = 1.4
# A feature is tried in earnest if it promises this share of the loss that is promised without it.
_PROMISING = 0.75
# Each doubling of the constants has to bring the merit down by this factor to win a trial.
_PRICE_OF_DOUBLING = 1.5
# A shape is grown once a step leaves this share of the merit, or after this many slices.
_STALLED, _MOST_SLICES, _REST = 0.75, 7, 10
# How many fresh formulas are tried when a third layer is due, for how many slices, and how much
# worse than an old one they may still be then.
_RENEWALS, _SLICES_IF_FRESH, _CREDIT_FOR_YOUTH = 4, 3, 3.0
# A slice has this many iterations for a small formula, and for a large one.
_ITERATIONS, _ITERATIONS_IF_LARGE, _LARGE = 40, 25, 150


class _Key(NamedTuple):
    """A move with the choices that it depends on."""

    move: str
    frame: Frame | None
    feature: Node | None
    unit: str


class LayerStep(NamedTuple):
    """A loss for each sequence, the trainings to keep with the one to go on from last, and work."""

    losses: list[float]
    trainings: list[Training]
    fits: int
    work: float


def _iterations(layered: Layered) -> int:
    return _ITERATIONS if layered.size < _LARGE else _ITERATIONS_IF_LARGE


def _priced(training: Training) -> float:
    return training.merit * _PRICE_OF_DOUBLING ** math.log2(training.layered.size)


class LayerScorer:
    """Sequences are (frame, move, feature, unit); the first two, for a start and for growth."""

    def __init__(self, materials: Materials) -> None:
        self.materials, self.fitter = materials, materials.fitter

    def _feature(self, name: str) -> Node | None:
        features = self.materials.features
        return features[int(name) % len(features)] if features else None

    def __call__(
        self, sequences: Sequence[Sequence[str]], origin: Training | None, step: int, share: Share
    ) -> LayerStep:
        if origin is None:
            return self._start(sequences, step, share)
        is_stalled = origin.gain > _STALLED and origin.horizon == 1
        if (is_stalled or origin.slices >= _MOST_SLICES) and origin.slices >= origin.rests_until:
            return self._grow(sequences, origin, step, share)
        (outcome,) = share([partial(self._train, origin, 2 if self.fitter.values else 3, step, 0)])
        return LayerStep(
            [outcome.training.merit**2] * len(sequences), [outcome.training], 1, outcome.work
        )

    def _train(self, training: Training, slices: int, *purpose: int) -> Outcome:
        return self.fitter.train(training, slices, _iterations(training.layered), *purpose)

    def _start(self, sequences: Sequence[Sequence[str]], step: int, share: Share) -> LayerStep:
        """Try small formulas in several frames, and the best few with a second layer."""
        frames = self.materials.frames
        # Half of the starts take no feature, which growth can still add.
        keys = [
            (int(frame) % len(frames), self._feature(feature) if k % 2 else None, unit)
            for k, (frame, _, feature, unit) in enumerate(sequences)
        ]
        ranked = [key for key, _ in Counter(keys).most_common()]
        one_a_frame = {key[0]: key for key in reversed(ranked)}.values()
        # Residuals cost as the square of the leaves, so with many there is time for fewer trials.
        is_dear = (
            not self.fitter.values
            and len({*self.materials.leaves.first, *frames[0].leaves}) > _FEW_LEAVES
        )
        chosen = list(dict.fromkeys([*one_a_frame, *ranked]))[: _STARTS // (1 + is_dear)]

        def first(k: int) -> Outcome:
            frame, feature, unit = chosen[k]
            layered = self.materials.start(
                frames[frame], feature, unit, generator(self.fitter.sampled.seed, "start", step, k)
            )
            horizon = FIRST_HORIZON if self.fitter.marches else 1.0
            return self._train(Training(layered, horizon=horizon), 1, step, k)

        def second(training: Training, k: int) -> list[Outcome]:
            short = self._train(training, 2, step, _STARTS + k)
            unit = training.layered.units[0]
            choices = (
                Choice(None, None, name, generator("unused"))
                for name in (unit, self.materials.odd_unit)
            )
            grown = (
                LAYER_MOVES["deepen"].apply(self.materials, short.training.layered, c)
                for c in choices
            )
            deeper = (
                next(filter(None, grown), short.training.layered)
                if short.training.merit < math.inf
                else training.layered
            )
            return [short, self._train(_regrown(short.training, deeper), 2, step, 2 * _STARTS + k)]

        firsts = share([partial(first, k) for k in range(len(chosen))])
        best = sorted((outcome.training for outcome in firsts), key=_priced)
        # The finalists differ in their frame or unit, since a small formula is a poor judge.
        finalists = list({(t.layered.frame, t.layered.units): t for t in reversed(best)}.values())
        finalists = sorted(finalists, key=_priced)[: _FINALISTS - is_dear]
        seconds = share([partial(second, training, k) for k, training in enumerate(finalists)])
        short = min((pair[0].training for pair in seconds), key=_priced)
        deep = min((pair[1].training for pair in seconds), key=_priced)
        losses = {
            key: outcome.training.merit**2 for key, outcome in zip(chosen, firsts, strict=True)
        }
        work = sum(outcome.work for outcome in [*firsts, *[o for pair in seconds for o in pair]])
        return LayerStep(
            [losses.get(key, math.inf) for key in keys], [short, deep], len(chosen), work
        )

    def _key(self, sequence: Sequence[str]) -> _Key:
        frame, move, feature, unit = sequence
        uses, frames = LAYER_MOVES[move].uses, self.materials.frames
        return _Key(
            move,
            frames[int(frame) % len(frames)] if "frame" in uses else None,
            self._feature(feature) if "feature" in uses else None,
            unit if "unit" in uses else "",
        )

    def _grow(
        self, sequences: Sequence[Sequence[str]], origin: Training, step: int, share: Share
    ) -> LayerStep:
        """Screen features by what one linear step promises; fit the best, and the other moves."""
        keys, grown = list(map(self._key, sequences)), dict[_Key, Training]()
        for k, (key, _) in enumerate(Counter(keys).most_common()):
            move = LAYER_MOVES[key.move]
            too_soon = move.renews and origin.layered.size < _OUTGROWN * origin.born
            too_soon = too_soon or move.renews and origin.horizon < 1
            if not too_soon and (
                not key.feature or sum(bool(g.feature) for g in grown) < _SCREENED
            ):
                choice = Choice(*key[1:], generator(self.fitter.sampled.seed, "growth", step, k))
                if layered := move.apply(self.materials, origin.layered, choice):
                    grown[key] = _regrown(origin, layered, move.renews)
        featured = [key for key in grown if key.feature]
        fresh = [key for key in grown if LAYER_MOVES[key.move].renews]
        larger = [key for key in grown if key not in featured + fresh][:1]
        # A feature has to beat what more units would give, since any new constant gains a little.
        screened = (
            [
                grown[larger[0]] if larger else origin,
                *[grown[key] for key in featured],
            ]
            if featured
            else []
        )
        blocks = self.fitter.draw(origin, step) if featured else []
        promises = share([partial(self.fitter.promise, training, blocks) for training in screened])
        plain = promises[0][0] if promises else origin.merit**2
        losses = dict.fromkeys(grown, plain) | {
            key: loss for key, (loss, _) in zip(featured, promises[1:], strict=True)
        }
        tried = [
            key
            for key in sorted(featured, key=losses.__getitem__)[:1]
            if losses[key] < _PROMISING * plain
        ]
        if len(origin.layered.units) == 3:
            fresh = sorted(fresh, key=lambda key: key.unit != origin.layered.units[0])[:1]
        # A promising feature goes first, so that a fresh formula has it from the start.
        fresh = (
            []
            if tried
            else sorted(fresh, key=lambda key: key.unit != self.materials.odd_unit)[
                : _RENEWALS if self.fitter.values else _RENEWALS // 2
            ]
        )
        tried += larger + fresh
        rivals = [grown[key] for key in tried] or [origin]
        slices = [_SLICES_IF_FRESH if key in fresh else 1 for key in tried] or [1]
        outcomes = share(
            [partial(self._train, *job, step, 0) for job in zip(rivals, slices, strict=True)]
        )
        prices = [
            _priced(o.training) / (_CREDIT_FOR_YOUTH if n > 1 else 1)
            for o, n in zip(outcomes, slices, strict=True)
        ]
        winner = outcomes[prices.index(min(prices))].training
        work = sum(work for _, work in promises) + sum(outcome.work for outcome in outcomes)
        # A new shape gets one more step before it is judged stalled.
        winner = replace(winner, gain=0.0, rests_until=0 if tried else winner.slices + _REST)
        winner = replace(winner, born=winner.layered.size) if fresh else winner
        return LayerStep(
            [losses.get(key, math.inf) for key in keys],
            [winner],
            len(grown),
            work + _WORK_OF_A_PROPOSAL * len(grown),
        )


def _regrown(origin: Training, layered: Layered, is_fresh: bool = False) -> Training:
    return (
        Training(layered)
        if is_fresh
        else replace(origin, layered=layered, slices=0, damping=10 * origin.damping)
    )
