"""Make the plan that a run's settings ask for."""

from collections.abc import Mapping, Sequence

from fexlit.errors import require
from fexlit.search.edits.family import Edits
from fexlit.search.families import FAMILIES
from fexlit.search.family import Family
from fexlit.search.plan import Plan
from fexlit.search.trees import schedule
from fexlit.search.trees.family import Trees
from fexlit.trees.tree import Tree

Groups = list[list[Tree]]


_LEADS = (Edits.name, Trees.name)


def read_list(entries: Sequence[schedule.Entry]) -> Groups:
    """Read `stages.trees`, in which the name of another family hands a stage over to it."""
    return schedule.parse_schedule(entries, [k.name for k in FAMILIES if k.name not in _LEADS])


def can_edit(families: Mapping[str, Family]) -> bool:
    return families[Edits.name].is_available


def has_company(families: Mapping[str, Family]) -> bool:
    """Whether any family can take turns with a list of trees."""
    return any(family.is_available for name, family in families.items() if name not in _LEADS)


def make_plan(
    families: Mapping[str, Family],
    given: Groups | None,
    steps: int | None,
    has_policy: bool,
    takes_turns: bool,
) -> Plan:
    edits, trees = families[Edits.name], families[Trees.name]
    assert isinstance(edits, Edits) and isinstance(trees, Trees)
    is_edited = has_policy and edits.is_available
    lead = edits.course() if is_edited else trees.listed(given, steps, takes_turns)
    others = {
        name: family.course()
        for name, family in families.items()
        if (name not in _LEADS or (is_edited and family is trees)) and family.is_available
    }
    for name in {tree.operator for group in given or () for tree in group if tree.kind == "family"}:
        require(name in others, f"{name} need {families[name].needs}")
    return Plan(edits.name if is_edited else trees.name, lead, others, takes_turns)
