"""Compile with Numba, and keep the result wherever this user may write."""

import os
import sys
from collections.abc import Callable
from functools import cache, partial, wraps
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, TypeVar, cast
from zlib import crc32

import numba
import numpy as np

Compiled = TypeVar("Compiled", bound=Callable[..., Any])
_SOURCES = Path(__file__).resolve().parent
_ENTRIES: list[Any] = []


def _homes() -> list[Path]:
    given, usual = os.environ.get("NUMBA_CACHE_DIR"), os.environ.get("XDG_CACHE_HOME")
    users = Path(usual or os.path.expanduser("~/.cache"), "fexlit")  # noqa: PTH111
    return [Path(given)] if given else [_SOURCES / "__pycache__", users]


@cache
def cache_folder() -> Path | None:
    """Return where compiled code is kept, or None if no place can be written.

    Numba notices a change to a function's own file only, so the name depends on all of them.
    """
    texts = [path.read_bytes() for path in sorted(_SOURCES.glob("*.py"))]
    digest = crc32(b"".join(text for text in texts if b"@kernel" in text or b"@entry" in text))
    digest = crc32((_SOURCES / "layout.py").read_bytes(), digest)
    name = f"compiled-{numba.__version__}-{digest:08x}"
    for home in filter(Path.is_absolute, _homes()):
        try:
            (home / name).mkdir(parents=True, exist_ok=True)
            TemporaryFile(dir=home / name).close()
        except OSError:
            continue
        return home / name
    return None


# No kernel allocates, so none needs reference counts, which would cost more than its arithmetic.
_compiled = partial(numba.njit, error_model="numpy", _nrt=False, no_cfunc_wrapper=True)


def _helper(function: Compiled, liberties: set[str]) -> Compiled:
    dispatcher: Any = _compiled(fastmath=liberties, no_cpython_wrapper=True)(function)
    template = dispatcher.get_call_template

    # Numba would compile a function again for each literal number that it is called with.
    def for_any_number(args: Any, keywords: Any) -> Any:
        return template(tuple(map(_widened, args)), keywords)

    dispatcher.get_call_template = for_any_number
    return cast(Compiled, dispatcher)


def _widened(kind: Any) -> Any:
    kind = numba.types.unliteral(kind)
    return numba.int64 if isinstance(kind, numba.types.Integer) else kind


def kernel(function: Compiled) -> Compiled:
    """Compile a function that only other compiled functions call."""
    return _helper(function, {"contract"})


def summing_kernel(function: Compiled) -> Compiled:
    """Compile a function whose sums may be taken in any order."""
    return _helper(function, {"contract", "reassoc"})


def entry(function: Compiled) -> Compiled:
    """Compile a function that Python calls, always with arguments of the same types."""
    folder, before = cache_folder(), numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = str(folder or "")  # type: ignore[attr-defined]
    try:
        dispatcher = _compiled(cache=folder is not None, fastmath={"contract"})(function)
    finally:
        numba.config.CACHE_DIR = before  # type: ignore[attr-defined]
    _ENTRIES.append(dispatcher)
    known: dict[tuple, Callable[..., Any]] = {}

    # Numba would take a millisecond to find the types of the records, at every call.
    @wraps(function)
    def call(*args: Any) -> Any:
        arrays = [arg for arg in args if isinstance(arg, np.ndarray)]
        kinds = tuple((a.dtype.char, a.ndim, a.flags.c_contiguous) for a in arrays)
        if kinds not in known:
            known[kinds] = dispatcher.compile(tuple(map(numba.typeof, args)))
        return known[kinds](*args)

    return cast(Compiled, call)


def needs_compiling() -> bool:
    """Whether the first calls will have to compile, which takes a while."""
    folder, tag = cache_folder(), f"py{sys.version_info.major}{sys.version_info.minor}"
    return any(
        not function.signatures
        and not (folder and any(folder.glob(f"*/*.{function.__name__}-*.{tag}*.nbc")))
        for function in _ENTRIES
    )
