"""The ways in which stepping ends before its time."""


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
