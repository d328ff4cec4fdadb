"""The callbacks that make a run out of the search."""

from lightning.pytorch import Callback

from fexlit.callbacks.baselines import BaselineComparison
from fexlit.callbacks.fine_tuning import FineTuning
from fexlit.callbacks.pool import CandidatePool
from fexlit.callbacks.progress import ProgressDisplay
from fexlit.callbacks.results import ResultFiles
from fexlit.callbacks.run_folder import RunFolder
from fexlit.callbacks.stages import ExpandingTrees
from fexlit.callbacks.tracking import Tracking

__all__ = [
    "BaselineComparison",
    "CandidatePool",
    "ExpandingTrees",
    "FineTuning",
    "ProgressDisplay",
    "ResultFiles",
    "RunFolder",
    "Tracking",
    "default_callbacks",
]


def default_callbacks() -> list[Callback]:
    """Return what a `Trainer` of your own needs, in the order in which they must run."""
    return [CandidatePool(), ExpandingTrees(), FineTuning(), ResultFiles(), RunFolder()]
