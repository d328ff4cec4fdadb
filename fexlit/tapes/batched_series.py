"""The Taylor coefficients of each function in PyTorch, as series.py has them compiled."""

import math

import numpy as np
import torch
from torch import Tensor

from fexlit.tapes.layout import COS, EXP, LOG, POW, SIN, SN, SPANS, TABLE, TINY, Machine

_MEANS = 7


def _power(z: Tensor, p: Tensor, order: int) -> list[Tensor]:
    z = z + (z == 0) * TINY
    # The size takes the exponent's slope, which a negative base would make NaN.
    sign = torch.where(z < 0, (-1.0) ** p.detach(), 1)
    series = [sign * z.abs() ** p]
    for m in range(1, order + 1):
        series.append(series[-1] * (p - m + 1) / (m * z))
    return series


def _jacobi(z: Tensor, m: Tensor, order: int) -> list[list[Tensor]]:
    moduli, stretch = [m.sqrt()], torch.ones_like(m)
    for _ in range(_MEANS):
        moduli.append((moduli[-1] / (1 + (1 - moduli[-1] ** 2).sqrt())) ** 2)
        stretch = stretch * (1 + moduli[-1])
    s, c, d = (z / stretch).sin(), (z / stretch).cos(), torch.ones_like(z)
    for modulus in moduli[:0:-1]:
        lift = modulus * s * s
        s, c, d = (1 + modulus) * s / (1 + lift), c * d / (1 + lift), (1 - lift) / (1 + lift)
    sn, cn, dn = [s], [c], [d]
    for k in range(1, order + 1):
        rates = [
            sum(a[j] * b[k - 1 - j] for j in range(k)) for a, b in ((cn, dn), (sn, dn), (sn, cn))
        ]
        for series, rate in zip((sn, cn, dn), (rates[0], -rates[1], -m * rates[2]), strict=True):
            series.append(torch.as_tensor(rate / k))
    return [sn, cn, dn]


def _tabulated(machine: Machine, z: Tensor, tables: np.ndarray, order: int) -> list[Tensor]:
    def moved(values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.array(values)).to(z.device)

    edges, size, rows = moved(machine.tables.edges).to(z), z.abs(), tables.astype(int)
    span = (torch.bucketize(size.detach(), edges, right=True) - 1).clamp(0, SPANS - 1)
    share = ((size - edges[span]) / (edges[span + 1] - edges[span])).clamp(max=1 - 1e-15)
    firsts, counts = (
        moved(table[rows]).long().gather(1, span + SPANS * (z < 0))
        for table in (machine.tables.firsts, machine.tables.counts)
    )
    piece = (share * counts).detach().nan_to_num().long().minimum(counts - 1)
    local, pieces = 2 * (share * counts - piece) - 1, moved(machine.pieces).to(z)
    series = []
    for m in range(order + 2):
        total = torch.zeros_like(z)
        for coefficient in pieces[(firsts + piece) * machine.tables.orders + m].unbind(-1):
            total = total * local.detach() + coefficient
        series.append(total)
    # Each coefficient takes its slope from the next, as the compiled code does.
    return [series[m] + (m + 1) * series[m + 1] * (z - z.detach()) for m in range(order + 1)]


def taylor_series(
    machine: Machine, code: int, z: Tensor, constant: Tensor, tables: np.ndarray, order: int
) -> list[Tensor]:
    """Return f^(m)(z)/m! up to an order, for arguments of shape (tapes, points)."""
    if code == POW:
        return _power(z, constant, order)
    if code == EXP:
        return [z.exp() / math.factorial(m) for m in range(order + 1)]
    if code == LOG:
        z = z + (z == 0) * TINY
        return [z.log(), *[-((-z) ** -m) / m for m in range(1, order + 1)]]
    if code in (SIN, COS):
        turns = [z.sin(), z.cos(), -z.sin(), -z.cos()]
        return [turns[(m + (code == COS)) % 4] / math.factorial(m) for m in range(order + 1)]
    if code == TABLE:
        return _tabulated(machine, z, tables, order)
    return _jacobi(z, constant, order)[code - SN]
