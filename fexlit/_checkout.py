"""In a checkout, `callbacks/` and `configs/` lie beside the package; installed, inside it."""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent


class _SiblingFinder:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name in ("fexlit.callbacks", "fexlit.configs"):
            return PathFinder.find_spec(name, [str(_PACKAGE.parent)])
        return None


def map_sibling_packages() -> None:
    """Make `fexlit.callbacks` and `fexlit.configs` importable when run from a checkout."""
    if not (_PACKAGE / "callbacks").is_dir():
        sys.meta_path.insert(0, _SiblingFinder())
