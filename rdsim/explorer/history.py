"""The versions of the user's work that Undo and Redo go between."""

import dataclasses
from dataclasses import dataclass

from rdsim.explorer.moment import Moment
from rdsim.explorer.record import Record
from rdsim.model.scenario.model import Scenario

Range = tuple[float, float]

RESET = "the reset"
MOST_STEPS = 64
_MOST_BYTES = 128 * 2**20
_REACH = 2  # of a slider, over its parameter's value
_LEAST_SHARE = 0.05  # of a slider's reach: a smaller value could not be varied finely


@dataclass(frozen=True)
class Draft:
    """What belongs to a model besides its scenario.

    Attributes:
        identity: A number that changes when another model is opened.
        first_name: The name under which it was opened.
        text: The scenario as it was last applied, for its comments and layout.
        usual: Each parameter's first value.
        ranges: The ends of each parameter's slider.
    """

    identity: int
    first_name: str
    text: str = ""
    usual: dict[str, float] = dataclasses.field(default_factory=dict)
    ranges: dict[str, Range] = dataclasses.field(default_factory=dict)

    def following(self, old: Scenario, new: Scenario, by_slider: bool = False) -> "Draft":
        """Fit the sliders to new values. One that is being moved keeps its ends."""
        usual = {name: self.usual.get(name, value) for name, value in new.parameters.items()}
        ranges = {}
        for name, value in new.parameters.items():
            low, high = present = self.ranges.get(name, (1.0, 0.0))
            stays = low <= value <= high and (by_slider or value == old.parameters.get(name))
            ranges[name] = present if stays else _slider_range(value, usual[name])
        return dataclasses.replace(self, usual=usual, ranges=ranges)


def _slider_range(value: float, usual: float) -> Range:
    """Reach from zero to twice the usual value or, if that does not suit the value, twice this."""
    reach = _REACH * abs(usual) or 1.0
    if value and not _LEAST_SHARE * reach <= abs(value) <= reach:
        reach = _REACH * abs(value)
    reach = max(float(f"{reach:.0e}"), abs(value))
    return -reach if min(usual, value) < 0 else 0.0, reach


@dataclass(frozen=True)
class Version:
    """All that a change can alter. ``change`` names the change that led away from it."""

    moment: Moment
    draft: Draft
    record: Record
    change: str = ""

    @property
    def size(self) -> int:
        """An upper bound on its bytes, since versions share arrays."""
        memory = self.moment.restart_state.memory
        past_states = len(memory.history) if memory and memory.history else 0
        return self.moment.fields.nbytes * (1 + past_states) + self.record.size


class History:
    def __init__(self) -> None:
        self.earlier: list[Version] = []
        self.later: list[Version] = []

    def add(self, version: Version) -> None:
        """Keep the version before a change. When full, a model's last version is the last to go."""
        steps, self.later = self.earlier, []
        steps.append(version)
        while len(steps) > MOST_STEPS or sum(step.size for step in steps[:-1]) > _MOST_BYTES:
            models = [step.draft.identity for step in steps]
            del steps[next((i for i in range(len(steps) - 1) if models[i] == models[i + 1]), 0)]

    def move(self, present: Version, steps: int) -> None:
        """Note that so many steps have been redone or, if that is negative, undone."""
        source, target = (self.later, self.earlier) if steps > 0 else (self.earlier, self.later)
        for _ in range(abs(steps)):
            reached = source.pop()
            target.append(dataclasses.replace(present, change=reached.change))
            present = reached

    @property
    def steps_to_safety(self) -> int:
        """The steps that undo the latest change which could cause a blow-up, as a reset cannot."""
        return next((n for n, v in enumerate(reversed(self.earlier), 1) if v.change != RESET), 0)
