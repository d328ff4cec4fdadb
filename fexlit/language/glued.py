"""Read a name that means nothing as a product of names that do, such as xy or uu_x."""

from collections.abc import Callable, Iterator
from itertools import islice

from fexlit.errors import FexlitError

_MAX_LETTERS, _MAX_FACTORS = 24, 4


def _splits(
    text: str, is_factor: Callable[[str], bool], is_last: Callable[[str], bool], room: int
) -> Iterator[list[str]]:
    if is_last(text):
        yield [text]
    for cut in range(1, len(text) if room > 1 else 0):
        if is_factor(text[:cut]):
            yield from (
                [text[:cut], *rest] for rest in _splits(text[cut:], is_factor, is_last, room - 1)
            )


def split_name(
    name: str, is_factor: Callable[[str], bool], is_last: Callable[[str], bool]
) -> list[str] | None:
    """Return the factors, or None if there is no such reading.

    Raises:
        FexlitError: If there are two.
    """
    if len(name) > _MAX_LETTERS:
        return None
    readings = list(islice(_splits(name, is_factor, is_last, _MAX_FACTORS), 2))
    if len(readings) > 1:
        first, second = ("*".join(reading) for reading in readings)
        raise FexlitError(f"'{name}' can be read as {first} or as {second}; write the one you mean")
    return readings[0] if readings else None
