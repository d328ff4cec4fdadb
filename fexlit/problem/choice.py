"""Where the first release kept the class of `FexModule`'s `functional` argument."""

from fexlit.functionals.choice import FunctionalSettings

__all__ = ["FunctionalSettings"]
