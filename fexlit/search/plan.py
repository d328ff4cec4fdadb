"""The scheduler: which family of formulas has the next step.

Work is counted in nominal seconds, from the sizes of what is computed, so that no clock decides.
"""

from typing import Any

from fexlit.errors import require
from fexlit.fitting.candidate import Candidate
from fexlit.search.course import Course, Lead, Standing, Step
from fexlit.search.stage import Stage

# The lead has this much work to itself; after the first part of it, a guide steers it.
_BEFORE_THE_GUIDE, _BEFORE_THE_OTHERS = 0.6, 4.0
# With no limit given, a run ends after this much work at the latest.
DEFAULT_WORK = 140.0


class Plan:
    """The course of each family, the lead's first, and the work that each has had.

    With `takes_turns`, the others have a turn whenever the lead has used up its `allowance`, and
    guides join in. Without it they have only the stages that the lead hands over.
    """

    def __init__(self, name: str, lead: Lead, others: dict[str, Course], takes_turns: bool) -> None:
        self.name, self.lead, self.others, self.takes_turns = name, lead, others, takes_turns
        self.courses: dict[str, Course] = {name: lead, **others}
        self.work_of = dict.fromkeys(self.courses, 0.0)
        self.lead_steps, self.allowance = 0, _BEFORE_THE_OTHERS

    @property
    def work(self) -> float:
        return sum(self.work_of.values())

    @property
    def lead_work(self) -> float:
        return self.work_of[self.name]

    @property
    def are_others_done(self) -> bool:
        return all(course.is_done for course in self.others.values())

    @property
    def finalists(self) -> list[Candidate]:
        return [candidate for course in self.courses.values() for candidate in course.finalists]

    def record(self, step: Step) -> None:
        family = step.stage.family
        self.work_of[family] += step.work
        self.allowance += self.courses[family].record(step)
        if family == self.name:
            self.lead_steps += 1
        elif not self.takes_turns:
            self.lead.record(step)

    def next_stage(self, last: Stage, standing: Standing) -> Stage:
        """Return the stage of the next step, which has the same number if it is the same stage."""
        was_led = last.family == self.name or not self.takes_turns
        if was_led and self.lead.is_mid_stage:
            stage, is_new = self._resolved(last, standing), False
        elif guest := self._guest(standing):
            stage, is_new = self.others[guest].next_stage(standing), guest != last.family
        else:
            is_guided = self.takes_turns and self.work_of[self.name] > _BEFORE_THE_GUIDE
            chosen = self.lead.next_stage(standing._replace(is_guided=is_guided))
            chosen = chosen._replace(is_guided=is_guided)
            stage, is_new = self._resolved(chosen, standing), self.work > 0 or self.lead_steps > 0
        has_company = stage.family != self.name or any(self.work_of[name] for name in self.others)
        return stage._replace(number=self.lead.number_after(last, is_new, has_company))

    def _resolved(self, stage: Stage, standing: Standing) -> Stage:
        """Let a family to which the lead has handed a stage say what it tries in it."""
        return (
            stage if stage.family == self.name else self.others[stage.family].next_stage(standing)
        )

    def _guest(self, standing: Standing) -> str | None:
        """Return the family that has a turn, if any: of those not done, the one with least work."""
        is_needed = self.takes_turns and not (standing.is_solved or standing.is_accurate)
        if not is_needed or self.lead_work < self.allowance:
            return None
        for name, course in self.others.items():
            if course.is_done and standing.has_a_limit and self.lead_work > self.work_of[name]:
                course.begin_again()
        waiting = [name for name, course in self.others.items() if not course.is_done]
        paid = {name: self.work_of[name] * self.others[name].price(standing) for name in waiting}
        return min(paid, key=paid.__getitem__, default=None)

    def state_dict(self) -> dict[str, Any]:
        return {
            "takes_turns": self.takes_turns,
            "lead_steps": self.lead_steps,
            "allowance": self.allowance,
            "work": dict(self.work_of),
            "courses": {name: course.state_dict() for name, course in self.courses.items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.lead_steps, self.allowance = state["lead_steps"], state["allowance"]
        for name, stored in state["courses"].items():
            if name in self.courses:
                self.work_of[name] = state["work"][name]
                self.courses[name].load_state_dict(stored)
            else:
                require(
                    not state["work"][name],
                    f"the checkpoint needs {name}, which these settings rule out",
                )
