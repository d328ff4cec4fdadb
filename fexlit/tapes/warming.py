"""Compile everything at once, so that no run's time limit pays for it."""

import numpy as np

from fexlit.expression import nodes
from fexlit.tapes.alphabet import Alphabet
from fexlit.tapes.editing import CHOICES, edit_tapes, multiply_tapes
from fexlit.tapes.fitting import find_jets, fit_tapes
from fexlit.tapes.keeping import admit
from fexlit.tapes.layout import Stock, new_tapes
from fexlit.tapes.parents import draw_parents
from fexlit.tapes.targets import values_target


def warm_up() -> None:
    """Call each compiled function with nothing to do."""
    alphabet = Alphabet([nodes.coordinate(nodes.Coordinate("x", 0))], 0)
    target = values_target(alphabet, np.ones((1, 1)), np.ones(1), np.ones(1))
    machine, none, numbers = alphabet.machine, alphabet.tapes([]), np.zeros(0)
    places, rows = np.zeros(0, np.int64), np.zeros((0, len(CHOICES)), np.int64)
    stock = Stock(none, np.zeros((0, 1)), places, none, none)
    fit_tapes(machine, target, none, numbers, 0)
    find_jets(machine, target, none, stock.jets)
    edit_tapes(machine, target, stock, none, places, rows, 0, 0, none)
    draw_parents(machine, none, 0, rows, 0)
    multiply_tapes(none, rows, none)
    admit(new_tapes(0).reshape(0, 1), none, numbers, numbers)
