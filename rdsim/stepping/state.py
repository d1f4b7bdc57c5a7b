"""What a stepper carries from one frame to the next, and the ways in which stepping ends early."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from rdsim.stepping.delays.history import History

_RENAMED = {"wish": "next_dt"}  # from the checkpoints of version 0.1


@dataclass
class Memory:
    """It is stored with each frame, so that a resumed run repeats an unbroken one bit for bit.

    Its lists are replaced and never changed, so that copies may share them.
    """

    steps: int = 0
    rejected: int = 0
    dt: float = 0.0  # of the last step
    next_dt: float = 0.0  # as error control would have it
    speeds: list[float] = field(default_factory=list)  # each species' r.m.s. rate in the last step
    peaks: list[float] = field(default_factory=list)  # and its greatest r.m.s. size so far
    jacobian: list[list[float]] = field(default_factory=list)
    next_survey: int = 0  # the step before which no tiles at rest are looked for
    history: History | None = None  # for delays. It changes in place, and is stored apart

    def to_dict(self) -> dict[str, Any]:
        """Return what is stored.

        Of the history, that is only each species' greatest speed in it.
        """
        entries = dict(vars(self))
        if history := entries.pop("history"):
            speeds = (knot.speeds for knot in history if knot.speeds)
            entries["past_speeds"] = list(map(max, zip(*speeds, strict=True)))
        return entries

    def copy(self) -> "Memory":
        return replace(self, history=self.history and self.history.copy())

    @classmethod
    def from_dict(cls, entries: Mapping[str, Any]) -> "Memory":
        own = {key: entries[key] for key in entries.keys() - {"history", "past_speeds"}}
        return cls(**{_RENAMED.get(key, key): value for key, value in own.items()})


class Breakdown(Exception):
    """The solution cannot be continued."""

    def __init__(self, time: float, species: int, stalled: bool = False) -> None:
        super().__init__(time, species, stalled)
        self.time, self.species, self.stalled = time, species, stalled


class Refusal(Breakdown):
    """The scenario asks for what cannot be done. ``cause`` says so in full, for the user."""

    def __init__(self, time: float, cause: str) -> None:
        super().__init__(time, 0)
        self.args, self.cause = (time, cause), cause
