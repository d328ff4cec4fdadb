"""Make the plan that a run's settings ask for."""

from collections.abc import Mapping, Sequence

from fexlit.errors import require
from fexlit.search.families import FAMILIES
from fexlit.search.family import Family
from fexlit.search.plan import Plan
from fexlit.search.trees import schedule
from fexlit.search.trees.family import Trees
from fexlit.trees.tree import Tree

Groups = list[list[Tree]]


def read_list(entries: Sequence[schedule.Entry]) -> Groups:
    """Read `stages.trees`, in which the name of another family hands a stage over to it."""
    return schedule.parse_schedule(entries, [kind.name for kind in FAMILIES[1:]])


def has_company(families: Mapping[str, Family]) -> bool:
    """Whether any family can take turns with the first."""
    return any(family.is_available for family in list(families.values())[1:])


def make_plan(
    families: Mapping[str, Family],
    given: Groups | None,
    steps: int | None,
    has_policy: bool,
    takes_turns: bool,
) -> Plan:
    first, *rest = families.values()
    assert isinstance(first, Trees)
    lead = first.course() if has_policy else first.listed(given, steps, takes_turns)
    others = {family.name: family.course() for family in rest if family.is_available}
    for name in {tree.operator for group in given or () for tree in group if tree.kind == "family"}:
        require(name in others, f"{name} need {families[name].needs}")
    return Plan(first.name, lead, others, takes_turns)
