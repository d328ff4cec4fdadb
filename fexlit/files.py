"""Read text as people save it, and write files so that a failure leaves the old one whole."""

import codecs
import os
import re
from pathlib import Path

from fexlit.errors import FexlitError, require

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_bytes: int) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, with any line endings."""
    try:
        with path.open("rb") as stream:
            raw = stream.read(max_bytes + 1)
    except OSError as error:
        raise FexlitError(f"cannot read {path}: {error.strerror}") from None
    require(len(raw) <= max_bytes, f"{path} is larger than {max_bytes // 10**6} MB")
    encodings = [name for mark, name in _MARKS if raw.startswith(mark)][:1]
    if not encodings and raw[:200].count(0) > len(raw[:200]) / 4:
        even, odd = raw[0:200:2].count(0), raw[1:200:2].count(0)
        encodings = ["utf-16-le" if odd > even else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
        if "\0" not in text:
            # Text copied from a page may still have its code fence; the lines keep their numbers.
            return re.sub(r"(?m)^```\w*$", "", text)
    raise FexlitError(f"{path} is not a text file; save it as UTF-8")


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace a file in one step, once its new content is safely on the disk."""
    draft = path.with_name(f".{path.name}.partial")
    try:
        with draft.open("wb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise FexlitError(f"cannot write {path}: {error.strerror}") from None


def is_file(text: str) -> bool:
    """Whether a text names a file. It may be too long for a name, or no name at all."""
    try:
        return Path(text).is_file()
    except (OSError, ValueError):
        return False
