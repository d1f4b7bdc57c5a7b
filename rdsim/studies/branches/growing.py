"""The whole diagram: the base branch, and those that leave it, to some depth."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from rdsim.studies.branches.following import (
    CLOSES,
    INTERRUPTED,
    JOINS,
    Ended,
    Follower,
    is_negative,
)
from rdsim.studies.branches.rays import Place, Rays, Way
from rdsim.studies.branches.special import BRANCH, HOPF, Special
from rdsim.studies.branches.steps import ContinuationPoint
from rdsim.studies.branches.switching import FIRST_STEP, departure, directions
from rdsim.studies.steady.arcs import system_of
from rdsim.studies.steady.spectrum import Complex
from rdsim.studies.steady.starts import Start
from rdsim.theory.dynamics.continuation import CurvePoint

_BASE_STEP = 0.01


@dataclass(eq=False)
class Entry:
    """A state of a branch. A special one counts as unstable what is so on both of its sides.

    ``is_new`` is False for a special point that another branch has reported.
    """

    node: CurvePoint
    unstable: int
    is_complete: bool
    eigenvalues: Complex | None = None
    special: Special | None = None
    is_new: bool = True


@dataclass(eq=False)
class Path:
    """A branch as it grows. ``rank`` is low if few eigenvalues are unstable on the way to it."""

    number: int
    depth: int
    parent: int | None
    origin: Entry | None
    rank: int
    follower: Follower
    entries: list[Entry] = field(default_factory=list)
    ends: list[str] = field(default_factory=list)


class Growth:
    """``paths`` is sound at any moment, so an interrupted study keeps what it has found.

    ``skipped`` has the branch points that the limit on branches left out, and ``failed`` those
    from which no branch could be started.
    """

    def __init__(
        self,
        accuracy: float,
        most_branches: int,
        most_steps: int,
        report: Callable[[int, int], None],
    ) -> None:
        self._accuracy, self._most_branches, self._most_steps = accuracy, most_branches, most_steps
        self._report, self._rays, self._waiting = report, Rays(), 0
        self._reported: list[tuple[Place, Way, int]] = []
        self.paths: list[Path] = []
        self.skipped: list[Entry] = []
        self.failed: list[Entry] = []

    def add_base(self, start: Start) -> None:
        follower = Follower(start.ladder, start.keeps_grid, self._most_steps)
        point = ContinuationPoint.at(follower.resolved(start.node))
        path = Path(len(self.paths), 0, None, None, 0, follower, [_entry(point)])
        self.paths.append(path)
        share = point.node.y[-1]
        for node, is_at_end in ((point.node.reversed(), share <= 0), (point.node, share >= 1)):
            if not is_at_end and CLOSES not in path.ends:
                self._extend(path, ContinuationPoint(node, point.spectrum), _BASE_STEP)
            if node is not point.node:
                path.entries.reverse()

    def deepen(self, depth: int) -> None:
        """Follow the branches that leave those of the last depth, the least unstable first."""
        origins = [
            (path.rank + entry.unstable, path, entry)
            for path in self.paths
            for entry in path.entries
            if path.depth == depth - 1 and entry.special and entry.special.kind == BRANCH
        ]
        origins.sort(key=lambda origin: origin[0])
        room = self._most_branches
        for index, (rank, parent, entry) in enumerate(origins):
            self._waiting = min(room, len(origins) - index) - 1
            for first, place, way in self._departures(entry, with_room=room > 0):
                if not room:
                    self.skipped.append(entry)
                    break
                room -= 1
                path = Path(len(self.paths), depth, parent.number, entry, rank, parent.follower)
                point = ContinuationPoint.at(first)
                path.entries.append(_entry(point))
                self.paths.append(path)
                self._rays.add(place, way, path.number, 0)
                self._extend(path, point, FIRST_STEP)

    def _departures(self, entry: Entry, with_room: bool) -> Iterator[tuple[CurvePoint, Place, Way]]:
        """Yield the ways out that nothing has taken. Without room, a guess at each is enough."""
        special = entry.special
        assert special is not None
        node, place, leads_somewhere = special.node, self._place(special), False
        for direction in directions(special):
            if self._rays.follower(place, Way.of(node, direction)) is not None:
                leads_somewhere = True
                continue
            found = departure(node, direction) if with_room else (node, direction)
            if found is None:
                continue
            leads_somewhere, way = True, Way.of(node, found[1])
            is_usable = 0 <= found[0].y[-1] <= 1 and not is_negative(found[0])
            if is_usable and self._rays.follower(place, way) is None:
                yield found[0], place, way
        if not leads_somewhere:
            self.failed.append(entry)

    def _extend(self, path: Path, point: ContinuationPoint, step: float) -> None:
        path.ends.append(INTERRUPTED)
        unstable, is_complete = point.spectrum.unstable, point.spectrum.is_complete
        pending: list[Entry] = []
        try:
            for found in path.follower.follow(point, step):
                if isinstance(found, ContinuationPoint):
                    unstable, is_complete = found.spectrum.unstable, found.spectrum.is_complete
                    _count_folds(pending, unstable)
                    pending = []
                    path.entries.append(_entry(found))
                    self._report(len(self.paths) - 1, len(self.paths) + max(self._waiting, 0))
                    continue
                change = sum(crossing.change for crossing in found.crossings)
                entry = Entry(
                    found.node, max(unstable + min(change, 0), 0), is_complete, None, found
                )
                unstable += change
                pending.append(entry)
                path.entries.append(entry)
                self._pass(path, entry, found)
        except Ended as end:
            path.ends[-1] = str(end)

    def _pass(self, path: Path, entry: Entry, special: Special) -> None:
        """Note a special point. The branch ends if what comes next has been followed."""
        node, place, step = special.node, self._place(special), len(path.entries)
        ahead = Way.of(node, node.tangent)
        mode = ahead
        if special.crossings and special.kind != HOPF:
            mode = Way.of(node, next(directions(special)))
        follower = self._rays.follower(place, ahead, path.number, step)
        is_known = any(
            number != path.number and known.is_at(place) and its_mode.has_waves_of(mode)
            for known, its_mode, number in self._reported
        )
        entry.is_new = follower is None and not is_known
        self._reported.append((place, mode, path.number))
        for way in (ahead, ahead.reversed()):
            self._rays.add(place, way, path.number, step)
        if follower is not None:
            raise Ended(CLOSES if follower == path.number else JOINS)

    def _place(self, special: Special) -> Place:
        accuracy = self._accuracy
        if special.error is not None:  # on a grid that the scenario fixes, it may be larger
            accuracy = max(
                accuracy, special.error / system_of(special.node).axis.size(special.value)
            )
        return Place.of(special.node, special.value, special.error, accuracy)


def _entry(point: ContinuationPoint) -> Entry:
    spectrum = point.spectrum
    return Entry(point.node, spectrum.unstable, spectrum.is_complete, spectrum.values)


def _count_folds(specials: list[Entry], after: int) -> None:
    """A fold's eigenvalue is not among the crossings, so the count is made from behind too."""
    for entry in reversed(specials):
        assert entry.special is not None
        change = sum(crossing.change for crossing in entry.special.crossings)
        if not entry.special.crossings:
            entry.unstable = min(entry.unstable, after)
            return
        entry.unstable = max(after - max(change, 0), 0)
        after -= change
