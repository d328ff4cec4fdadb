"""Open a checkpoint, or say why it cannot be used."""

import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from fexlit.errors import FexlitError, require

FORMAT = 3
NAME = "last.ckpt"


def read_checkpoint(path: Path) -> dict[str, Any]:
    require(path.is_file(), f"there is no checkpoint at {path}")
    damaged = f"{path} is truncated, damaged or not a checkpoint"
    try:
        # PyTorch does not compare the archive's checksums itself.
        with zipfile.ZipFile(path) as archive:
            intact = archive.testzip() is None
        checkpoint = torch.load(path, map_location="cpu", weights_only=True) if intact else None
    except (OSError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile, pickle.PickleError):
        raise FexlitError(damaged) from None
    require(checkpoint is not None, damaged)
    if not isinstance(checkpoint, dict) or "fexlit" not in checkpoint:
        raise FexlitError(f"{path} is not a fexlit checkpoint")
    require_format(checkpoint["fexlit"].get("format"), FORMAT, path)
    return checkpoint


def require_format(found: object, newest: int, source: object) -> None:
    require(type(found) is int and found >= 1, f"{source} has no valid format version")
    message = (
        f"{source} has format {found}, newer than this fexlit reads ({newest}); upgrade fexlit"
    )
    require(isinstance(found, int) and found <= newest, message)
