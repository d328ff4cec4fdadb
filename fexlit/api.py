"""The Python way in."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fexlit import slurm
from fexlit.configuration import Invocation, checked_layer, read_config
from fexlit.errors import require
from fexlit.files import is_file
from fexlit.heap import frozen_heap, uncollected_imports
from fexlit.problem.from_sympy import is_sympy
from fexlit.problem.problem import Problem
from fexlit.results.checkpoint import NAME, read_checkpoint
from fexlit.results.solution import Solution
from fexlit.streams import tolerant_streams

Config = Mapping[str, Any] | str | Path


def solve(
    problem: Problem | Config | Any,
    config: Config | Sequence[Config] = (),
    *,
    seed: int | None = None,
    max_seconds: float | None = None,
    root: str | Path | None = None,
    resume: str | Path | None = None,
    verbose: bool = False,
    **description: Any,
) -> Solution:
    """Search for a formula, exactly as `fexlit fit` does, and write a run folder.

    Args:
        problem: A `Problem`, the content of `problem:` as a dict, a whole config, a file, or an
            equation, as text or from SymPy.
        config: Further settings, as dicts or files, layered in order.
        seed: The seed; by default the config's, or 0.
        max_seconds: A limit on the time of the search.
        root: Where the run folder is made; by default checkpoints/.
        resume: A checkpoint of the same problem to go on from.
        verbose: Whether to show progress and the closing summary.
        description: With an equation, the other keys of the problem, such as `domain`,
            `conditions` and `define`.

    Raises:
        FexlitError: If the problem or the settings are not valid.
    """
    layers = [config] if isinstance(config, Mapping | str | Path) else list(config)
    is_text = isinstance(problem, str) and "=" in problem and not is_file(problem)
    if is_text or is_sympy(problem) or (description and callable(problem)):
        problem = Problem.from_dict({"equation": problem, **description})
    else:
        require(not description, f"{', '.join(description)} can be given only with an equation")
    if isinstance(problem, Mapping) and "problem" not in problem:
        problem = {"problem": problem}
    invocation = Invocation()
    for layer in layers if isinstance(problem, Problem) else [problem, *layers]:
        invocation.add_layer(
            checked_layer(layer) if isinstance(layer, Mapping) else read_config(layer)
        )
    trainer: dict[str, Any] = {} if root is None else {"default_root_dir": str(root)}
    if max_seconds is not None:
        require(0 < max_seconds < 1e9, "max_seconds must be positive and finite")
        trainer["max_time"] = {"milliseconds": round(1000 * max_seconds)}
    invocation.add_layer({"trainer": trainer} if trainer else {})
    invocation.add_layer({} if seed is None else {"seed_everything": int(seed)})
    invocation.checkpoint = Path(resume) if resume else invocation.checkpoint
    return run(invocation, problem if isinstance(problem, Problem) else None, quiet=not verbose)


@slurm.keeping_early_signals()
@tolerant_streams()
@frozen_heap()
def run(invocation: Invocation, problem: Problem | None = None, quiet: bool = False) -> Solution:
    """Check the problem and the checkpoint, and only then start Lightning."""
    path, stored, settings = invocation.checkpoint, None, invocation.settings
    if path:
        path = path / NAME if path.is_dir() else path
        saved = read_checkpoint(path)["fexlit"]
        stored = saved["problem"]
        earlier = {
            k: v for k, v in (saved["config"] or {}).items() if k not in ("format", "problem")
        }
        settings = [earlier, *settings]
    if problem is None and (stored or invocation.amendments):
        problem = Problem.from_dict(invocation.description(stored))

    with uncollected_imports():
        from fexlit.application import Application

    return Application(problem, settings, quiet).run(path)
