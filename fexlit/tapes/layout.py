"""The records that compiled code works on. Their sizes are fixed, so that it never allocates.

A tape lists a tree's nodes, each after its operands. A constant comes last in its sum or product.
A jet holds a node's Taylor coefficients, one after another, each at all the points.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

# A HELD constant is new, and is fitted once the others have settled.
FREE, HELD, FIXED, LEAF = range(4)
# JOIN puts the unknowns of a system side by side. From POW on, the right operand is a constant.
ADD, MUL, JOIN, POW, SN, CN, DN = range(4, 11)
EXP, LOG, SIN, COS, TABLE = range(11, 16)
CODE_NAMES = "free held fixed leaf + * join ^ sn cn dn exp log sin cos table".split()  # noqa: SIM905
# The number of the leaf that stands for an operator's argument.
HOLE = -1.0
TINY = 1e-36

MAX_NODES, MAX_CONSTANTS, MAX_UNKNOWNS = 128, 32, 8
MAX_VARIABLES, MAX_ORDER, MAX_PARTS, MAX_PRODUCTS = 16, 6, 80, 640
MAX_POINTS, MAX_WIDTH, MAX_INPUTS, MAX_TABLES = 384, 6144, 640, 64
# A table has this many spans on each side of zero, four to an octave, cut into polynomial pieces.
SPANS, LOWEST_OCTAVE, COEFFICIENTS = 256, -32, 10

Tape: TypeAlias = Any
Frame: TypeAlias = Any
Rows: TypeAlias = Any
Solver: TypeAlias = Any
Tables: TypeAlias = Any
_INT, _REAL = np.int64, np.float64


def _record(**fields: Any) -> np.dtype:
    listed = [(name, *k) if isinstance(k, tuple) else (name, k) for name, k in fields.items()]
    return np.dtype((np.record, np.dtype(listed, align=True)))


TAPE = _record(
    # Negative if the tape has outgrown its room.
    length=_INT,
    # Its numbers and names, and that count with a surcharge for fitted constants.
    size=_INT,
    cost=_INT,
    constants=_INT,
    loss=_REAL,
    work=_REAL,
    visits=_INT,
    numbers=(_REAL, MAX_NODES),
    codes=(np.uint8, MAX_NODES),
)

# Where one tape is run. Its jets have only the parts that the tape's variables can excite.
FRAME = _record(
    points=_INT,
    parts=_INT,
    order=_INT,
    product_count=_INT,
    work=_REAL,
    part_of=(_INT, MAX_PARTS),
    place_of=(_INT, MAX_PARTS),
    supports=(_INT, MAX_PARTS),
    degrees=(_INT, MAX_PARTS),
    products=(_INT, (MAX_PRODUCTS, 3)),
    starts=(_INT, MAX_NODES),
    variables=(_INT, MAX_NODES),
    varies=(_INT, MAX_NODES),
    series=(_REAL, 3 * (MAX_ORDER + 2) * MAX_POINTS),
    powers=(_REAL, 3 * MAX_WIDTH),
    values=(_REAL, MAX_NODES * MAX_WIDTH),
    slopes=(_REAL, MAX_NODES * MAX_WIDTH),
    duals=(_REAL, MAX_NODES * MAX_WIDTH),
)

# What a fit minimises: at each point `source`, plus `linear` times the jets, plus other terms.
ROWS = _record(
    points=_INT,
    count=_INT,
    # How many of the first rows have their mean taken off.
    centred=_INT,
    variables=_INT,
    unknowns=_INT,
    parts=_INT,
    product_count=_INT,
    # For each part of a jet, its variables as bits and its degree; which two parts give which.
    supports=(_INT, MAX_PARTS),
    degrees=(_INT, MAX_PARTS),
    products=(_INT, (MAX_PRODUCTS, 3)),
    row_of=(_INT, MAX_POINTS),
    source=(_REAL, MAX_POINTS),
    linear=(_REAL, MAX_UNKNOWNS * MAX_WIDTH),
    # The variables, then room for the jets of the unknowns, then the columns of the terms.
    inputs=(_REAL, MAX_INPUTS * MAX_POINTS),
)

SOLVER = _record(
    seed=np.uint64,
    # The cost that the present edit may add.
    room=_INT,
    # Stands for a zero under a root or a logarithm, so that x*log(x) and its like have a value.
    tiny=_REAL,
    free=(_INT, MAX_NODES),
    roots=(_INT, MAX_UNKNOWNS),
    norms=(_REAL, MAX_CONSTANTS + 2),
    projected=(_REAL, (3, MAX_CONSTANTS + 2)),
    steps=(_REAL, (4, MAX_CONSTANTS + 2)),
    triangle=(_REAL, (MAX_CONSTANTS + 2, MAX_CONSTANTS + 2)),
    damped=(_REAL, (MAX_CONSTANTS + 2, MAX_CONSTANTS + 2)),
    residuals=(_REAL, (6, MAX_POINTS + 8)),
    basis=(_REAL, (MAX_CONSTANTS + 2, MAX_POINTS + 8)),
    weights=(_REAL, (3, MAX_WIDTH)),
    slopes=(_REAL, MAX_UNKNOWNS * MAX_WIDTH),
)

TABLES = _record(
    orders=_INT,
    leaf_sizes=(_INT, MAX_VARIABLES),
    surcharges=(_INT, MAX_TABLES),
    edges=(_REAL, SPANS + 1),
    firsts=(np.int32, (MAX_TABLES, 2 * SPANS)),
    counts=(np.int32, (MAX_TABLES, 2 * SPANS)),
)


class Machine(NamedTuple):
    """Room to run a formula, a term of the equation and an atom, and the tabulated functions."""

    formula: Frame
    term: Frame
    atom: Frame
    solver: Solver
    tables: Tables
    pieces: np.ndarray


class Target(NamedTuple):
    """Rows with their nonlinear terms.

    Attributes:
        spans: For each term, its first and last point, and the variables without which it is zero.
    """

    rows: Rows
    terms: np.ndarray
    spans: np.ndarray


class Stock(NamedTuple):
    """What edits build from.

    Attributes:
        jets: Those of the atoms, at a target's points.
        shelves: Where each kind of atom starts.
        operators: Tapes with a hole for the argument.
        spare: Room for the tapes that an edit tries.
    """

    atoms: np.ndarray
    jets: np.ndarray
    shelves: np.ndarray
    operators: np.ndarray
    spare: np.ndarray


def blank(kind: np.dtype) -> Any:
    return np.zeros(1, kind)[0]


def new_tapes(count: int) -> np.ndarray:
    return np.zeros(count, TAPE)
