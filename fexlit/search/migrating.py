"""Bring the search's state in a checkpoint of format 1 or 2 up to the present format."""

from typing import Any

from fexlit.trees.tree import Tree

# What those formats counted by place, as they ordered it.
_LAYER_OPTIONS = {
    "frame": list(map(str, range(8))),
    "move": ["add_leaf", "add_term", "widen", "deepen", "renew", "reframe"],
    "feature": list(map(str, range(21))),
}
_UNITS = ("tanh", "sin", "atan", "gauss")
_PLAN_OF_FORMAT_1 = {"is_default": False, "tree_work": 0.0, "tree_steps": 0, "tree_allowance": 4.0}


def migrate(checkpoint: dict[str, Any]) -> None:
    """Change an older checkpoint in place. One saved without a run folder states no format."""
    search = checkpoint["search"]
    if "family" in search:
        return
    tree, operators = Tree.from_data(search["tree"]), search["setup"]["operators"]
    names = operators | _LAYER_OPTIONS | {"unit": [u for u in _UNITS if u in operators["unary"]]}
    search["family"] = "layers" if tree.kind == "layers" else "trees"
    search["options"] = [names[kind] for kind in tree.open_kinds()]
    search.setdefault("is_guided", False)
    weights = checkpoint["state_dict"]
    weights["scorer._extra_state"] = {"trees": weights["scorer._extra_state"]}
    for stages in checkpoint.get("callbacks", {}).values():
        if "position" in stages and "solved_at" in stages:
            stages["plan"] = _plan(stages, search["steps"])
            # The short formulas of a search over shapes are where the edits start.
            archive = (stages.get("repertoire") or {}).get("archive", [])
            inherited = [candidate["formula"] for candidate, *_ in archive]
            weights["scorer._extra_state"]["edits"] = {"inherited": inherited}


def _plan(stages: dict[str, Any], steps: int) -> dict[str, Any]:
    plan = stages.get("plan") or _PLAN_OF_FORMAT_1 | {"tree_steps": steps}
    allowance = plan["tree_allowance"]
    if repertoire := stages.get("repertoire"):
        courses = {"edits": {"steps": repertoire["steps"]}}
        work, allowance = {"edits": 0.0}, allowance - plan["tree_work"]
    else:
        kept = {key: stages[key] for key in ("position", "loss_before", "recent", "base")}
        courses = {"trees": kept | {"groups": [], "has_begun": True}}
        work = {"trees": plan["tree_work"]}
    if lineage := stages.get("lineage"):
        courses["layers"] = lineage | {"is_done": plan["layers_are_done"]}
        work["layers"] = lineage["work"]
    return {
        "takes_turns": plan["is_default"],
        "lead_steps": plan["tree_steps"],
        "allowance": allowance,
        "work": work,
        "courses": courses,
    }
