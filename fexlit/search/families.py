"""The families of formulas. The first leads, and the others take turns with it in this order."""

from fexlit.search.family import Family
from fexlit.search.layers.family import Layers
from fexlit.search.trees.family import Trees

FAMILIES: list[type[Family]] = [
    Trees,
    Layers,
]
