"""Fresh tapes whose constants are all linear: the few entries of a dictionary that meet a target.

On a short interval all smooth functions are nearly dependent, so adding the best term in turn
goes astray. But two entries that make up the target are parallel once it is projected out of
them, and sorting finds that pair among thousands.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from fexlit.tapes.alphabet import Alphabet, Spelling, gathered
from fexlit.tapes.fitting import find_jets
from fexlit.tapes.layout import ADD, FREE, MUL, Target

_NEIGHBOURS, _PAIRS_TRIED, _HASHES = 2, 4, 3
# An entry that the fixed ones make up to this share is of no further use.
_DEPENDENT = 1e-11
# A term below this share of the target is dropped.
_NEGLIGIBLE = 1e-7
# Nominal seconds for each number in the columns: to find them, and for each search in them.
_TO_FIND, _TO_SEARCH = 6e-8, 1e-8


def is_linear(target: Target) -> bool:
    return not len(target.terms) and target.rows.unknowns == 1 and not target.rows.centred


class Columns:
    """What each entry of a dictionary adds to the rows of a linear target.

    Attributes:
        work: The nominal seconds spent so far.
    """

    def __init__(self, alphabet: Alphabet, target: Target, entries: np.ndarray) -> None:
        rows, self.entries = target.rows, entries
        shape, at = (rows.parts, rows.points), np.arange(rows.points)
        jets = np.zeros((len(entries), rows.parts * rows.points))
        find_jets(alphabet.machine, target, entries, jets)
        linear = rows.linear[: jets.shape[1]].reshape(shape)
        to_rows = np.zeros((rows.points, rows.count))
        to_rows[at, rows.row_of[: rows.points] if rows.count < rows.points else at] = 1
        columns = np.einsum("kpn,pn->kn", jets.reshape(-1, *shape), linear) @ to_rows
        self.sizes = np.linalg.norm(columns, axis=1)
        is_usable = np.isfinite(self.sizes) & (self.sizes > 0)
        self.columns = np.where(is_usable[:, None], columns / self.sizes[:, None], 0)
        self._room = np.empty_like(self.columns)
        self.wanted = -rows.source[: rows.points] @ to_rows
        self.work = _TO_FIND * jets.size

    def _completions(self, fixed: list[int], rng: np.random.Generator) -> Iterator[list[int]]:
        """Yield the likeliest entry, and pairs of entries, to go with some fixed ones."""
        self.work += _TO_SEARCH * self.columns.size
        basis = np.linalg.qr(np.vstack([self.columns[fixed], self.wanted]).T)[0]
        shares = self.columns @ basis
        rest = np.matmul(shares, basis.T, out=self._room)
        np.subtract(self.columns, rest, out=rest)
        along, across = shares[:, -1], np.sqrt(np.einsum("kn,kn->k", rest, rest))
        usable = np.flatnonzero(np.hypot(along, across) > _DEPENDENT)
        if len(usable) <= _NEIGHBOURS:
            return
        slopes = along[usable] / (across[usable] + 1e-300)
        yield [usable[np.abs(slopes).argmax()]]
        hashes = (rng.normal(size=(_HASHES, len(basis))) @ rest.T)[:, usable] / across[usable]
        order = np.argsort(np.abs(hashes[0]))
        signs, usable = np.sign(hashes[0, order]), usable[order]
        hashes, slopes, across = hashes[:, order] * signs, slopes[order] * signs, across[usable]
        for gap in range(1, _NEIGHBOURS + 1):
            # Rounding in the directions keeps two entries that are one function from winning.
            noise = 1e-15 / np.minimum(across[gap:], across[:-gap])
            apart = np.abs(hashes[:, gap:] - hashes[:, :-gap]).sum(axis=0) + noise
            misfits = apart / np.abs(slopes[gap:] - slopes[:-gap])
            last = min(_PAIRS_TRIED // _NEIGHBOURS, len(misfits)) - 1
            for k in np.argpartition(misfits, last)[: last + 1]:
                yield [usable[k], usable[k + gap]]

    def _fit(self, chosen: list[int]) -> tuple[float, list[int], np.ndarray]:
        """Return the loss, the entries that matter, and their coefficients."""
        weights = np.linalg.lstsq(self.columns[chosen].T, self.wanted, rcond=1e-14)[0]
        loss = float(np.square(weights @ self.columns[chosen] - self.wanted).sum())
        matter = np.abs(weights) > _NEGLIGIBLE * np.linalg.norm(self.wanted)
        kept = [k for k, matters in zip(chosen, matter, strict=True) if matters]
        return loss, kept, weights[matter] / self.sizes[kept]

    def sums(self, groups: Sequence[list[int]], rng: np.random.Generator) -> np.ndarray:
        """Return, for each group of entries, the tapes of the best sums with one and two more."""
        spelt: dict[tuple[int, ...], Spelling] = {}
        for group in groups if self.wanted.any() else ():
            fixed = [k for k in group if self.columns[k].any()]
            fits = [self._fit([*fixed, *more]) for more in self._completions(fixed, rng)]
            for _, kept, weights in [*fits[:1], *sorted(fits[1:], key=lambda fit: fit[0])[:1]]:
                spelt[tuple(sorted(kept))] = self._spelt(kept, weights)
        return gathered(list(filter(None, spelt.values())))

    def _spelt(self, chosen: list[int], weights: np.ndarray) -> Spelling:
        spelt: Spelling = []
        for tape, weight in zip(self.entries[chosen], weights.tolist(), strict=True):
            entry = zip(tape["codes"][: tape["length"]], tape["numbers"], strict=False)
            spelt += [*entry, (FREE, weight), (MUL, 0.0), *([(ADD, 0.0)] if spelt else [])]
        return spelt
