"""The families of formulas. Edits or trees lead, and the others take turns with them."""

from fexlit.search.edits.family import Edits
from fexlit.search.expansions.family import Expansions
from fexlit.search.family import Family
from fexlit.search.layers.family import Layers
from fexlit.search.trees.family import Trees

FAMILIES: list[type[Family]] = [
    Edits,
    Trees,
    Expansions,
    Layers,
]
