"""How callbacks find each other and the module."""

from typing import TypeVar, cast

from lightning.pytorch import Callback, Trainer

from fexlit.errors import FexlitError
from fexlit.search.module import FexModule

Found = TypeVar("Found", bound=Callback)


def module_of(trainer: Trainer) -> FexModule:
    return cast(FexModule, trainer.lightning_module)


def maybe(trainer: Trainer, kind: type[Found]) -> Found | None:
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    return next((callback for callback in callbacks if isinstance(callback, kind)), None)


def find(trainer: Trainer, kind: type[Found]) -> Found:
    callback = maybe(trainer, kind)
    if callback is None:
        raise FexlitError(f"the Trainer needs the {kind.__name__} callback")
    return callback
