"""``phase`` and its result."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rdsim.base.errors import InputError
from rdsim.base.files import write_result
from rdsim.base.presenting import Block, Presentable, Table, to_json
from rdsim.base.spreadsheets import write_csv
from rdsim.model.expressions.symbolic import exact
from rdsim.model.scenario.loading import Source, load
from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis.conservation import Conservation
from rdsim.theory.analysis.equilibrium import Equilibrium
from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.analysis.theory import analyze
from rdsim.theory.dynamics import inputs
from rdsim.theory.dynamics.basins import Basins, LimitSet
from rdsim.theory.dynamics.cycle_search import CycleSearch
from rdsim.theory.dynamics.cycles import describe
from rdsim.theory.dynamics.drawing import (
    BasinMap,
    Orbit,
    PortraitDrawing,
    default_duration,
    default_starts,
    default_window,
    trial_orbit,
)
from rdsim.theory.dynamics.level_set import LevelSetField, levels
from rdsim.theory.dynamics.orbits import Flow, slowest_rate
from rdsim.theory.dynamics.seeds import most_central, typical_sizes
from rdsim.theory.dynamics.solutions import orbit_until
from rdsim.theory.dynamics.vector_field import Array, VectorField

Start = Mapping[str, float] | Sequence[float] | float


def phase(
    source: Source,
    starts: Sequence[Start] = (),
    *,
    until: float | None = None,
    window: Mapping[str, tuple[float, float]] | None = None,
) -> "Portrait":
    """Return the phase portrait of a scenario's kinetics.

    Args:
        source: A scenario, a built-in's name, a TOML file or a dict.
        starts: Where orbits start, each a dict by species or a sequence in their order. By
            default a few are spread over the window.
        until: The time at which orbits end. By default most have settled by then.
        window: The range shown of any species, as in `{"u": (0, 1)}`. That of the others holds
            the equilibria, cycles and orbits.
    """
    scenario = load(source)
    inputs.check_uniform(scenario)
    if reason := scenario.kind.why_no_orbits:
        raise InputError(
            f"phase: there is no phase portrait, because {reason}, and so a state does not fix "
            "its orbit. 'rdsim analyze' gives the stability of the equilibria, 'rdsim bifurcate' "
            "their Hopf points, and 'rdsim run' the time series."
        )
    if until is not None and inputs.finite(until, "until") <= 0:
        raise InputError(f"until: got {until:g}. Give a time above zero.")
    limits = inputs.intervals(window or {}, scenario.species_names, "window", "a species")
    return Portrait(scenario, inputs.start_states(starts, scenario), until, limits)


def _type(equilibrium: Equilibrium) -> str:
    fixed = equilibrium.type_at_fixed_totals
    return f"{fixed} at fixed totals" if fixed else equilibrium.type


class Portrait(Presentable):
    """The orbits and limit sets of a scenario's kinetics.

    Attributes:
        scenario: What was studied.
        equilibria: As from `rdsim.analyze`.
        cycles: The limit cycles, smallest first. Integration has confirmed each.
        orbits: One for each start.
        window: The range that is drawn, as (low, high) by species.
        notes: What could not be finished, where and why.
    """

    def __init__(
        self,
        scenario: Scenario,
        starts: Sequence[Array],
        until: float | None,
        limits: Mapping[str, tuple[float, float]],
    ) -> None:
        kinetics, theory = Kinetics(scenario), analyze(scenario)
        self.scenario, self.equilibria, self._continua = (
            scenario,
            theory.equilibria,
            theory.continua,
        )
        self.notes = theory._notes_on_kinetics
        if reason := scenario.kind.why_not_reaction_diffusion:
            self.notes.append(
                f"The portrait is of uniform states, though {reason}. Movement has no effect on "
                "them. 'rdsim analyze' tells whether they stay uniform."
            )
        self.notes += [f"Also at rest: {continuum.description}." for continuum in theory.continua]
        states = [np.array(list(equilibrium.state.values())) for equilibrium in self.equilibria]
        middle = [np.mean(limits.get(name, 0.0)) for name in scenario.species_names]
        kept = most_central(states, middle)
        if len(kept) < len(states):
            self.notes.append(
                f"Of {len(states)} equilibria, only the {len(kept)} most central are drawn and "
                "searched for cycles. Give a window to look elsewhere."
            )
        self._shown, states = [self.equilibria[i] for i in kept], [states[i] for i in kept]
        sizes = typical_sizes(kinetics, states if np.any(states) else [*states, *starts])
        self._field = field = VectorField(kinetics, sizes)
        self._scaled_states = scaled_states = [field.scaled(state) for state in states]
        starts = [field.scaled(start) for start in starts]

        flow = Flow(field)
        search = self._search_cycles(flow, theory.conservation, starts)
        self.cycles = sorted(map(describe, search.cycles), key=lambda c: np.ptp(c.states[0]))
        self.notes += search.notes
        self.notes += [
            f"Closed orbits surround {field.place(centre)}: it is a centre, and none is a limit "
            "cycle."
            for centre in search.centres
        ]
        self._basins = Basins(flow, slowest_rate(flow, scaled_states), self._limit_sets())

        self._follow_orbits(starts, until, limits)

    def _search_cycles(self, flow: Flow, kept: Conservation, starts: list[Array]) -> CycleSearch:
        """Search for cycles. With conserved totals they are isolated only on a level set."""
        if len(kept.matrix) and flow.field.n - len(kept.matrix) > 1:
            if kept.totals is None:
                self.notes.append(
                    f"Any cycle depends on the conserved {' and '.join(kept.formulas)}. "
                    "To search for one, give every species an initial value."
                )
            else:
                self.notes.append(f"Cycles are sought at fixed totals: {levels(kept)}.")
                fractions = np.vectorize(exact, otypes=[object])
                flow = Flow(
                    LevelSetField(flow.field, fractions(kept.matrix), fractions(kept.totals))
                )
        return CycleSearch(flow, self._scaled_states, starts)

    def _follow_orbits(
        self, given: list[Array], until: float | None, limits: Mapping[str, tuple[float, float]]
    ) -> None:
        """Set the orbits, and the window that holds them."""
        field, basins = self._field, self._basins

        def window_round(held: Sequence[Array]) -> Array:
            window = field.unscaled(default_window(field, basins.sets, held))
            for name, ends in limits.items():
                window[field.names.index(name)] = ends
            return window

        starts = given or default_starts(field, basins.sets, field.scaled(window_round([])))
        trials = [trial_orbit(basins, start) for start in starts]
        if until is None:
            periods = [cycle.period for cycle in self.cycles]
            until = default_duration([arc for arc, _ in trials], periods, 1 / basins.time_weight)
        self.orbits = [orbit_until(basins, start, until, self.notes) for start in starts]
        held = [start[:, None] for start in starts]
        all_run_away = all(runs_away for _, runs_away in trials)
        leaving: list[Array] = []
        for orbit, (_, runs_away) in zip(self.orbits, trials, strict=True):
            # To hold a blow-up, or a runaway that nobody asked for, would shrink all else to a dot.
            left_out = runs_away and (orbit.times[-1] < until or not (given or all_run_away))
            (leaving if left_out else held).append(field.scaled(orbit.states))
        window = window_round(held)
        self.window = dict(zip(field.names, map(tuple, window.tolist()), strict=True))
        low, high = field.scaled(window).T
        if count := sum(((low > path.T) | (high < path.T)).any() for path in leaving):
            self.notes.append(
                f"The window does not hold the orbits that grow without bound: {count} of "
                f"{len(starts)}. Give a window to see more of them."
            )
        basins.flow.far *= max(1.0, float(np.abs([low, high]).max()))

    def _drawing(self) -> PortraitDrawing:
        return PortraitDrawing(
            title=self.scenario.name,
            species=self._field.names,
            window=np.array(list(self.window.values())),
            rate=self._field.kinetics.rate,
            stays_zero=self._field.stays_zero,
            equilibria=self._shown,
            continua=[continuum.points for continuum in self._continua],
            orbits=self.orbits,
            cycles=self.cycles,
            separatrices=self._separatrices,
            basins=self._basin_map if self._field.n == 2 else None,
        )

    def _write_data(self, stem: Path) -> list[Path]:
        paths: list[Path] = []
        curves: list[tuple[str, Any]] = [("orbit", orbit) for orbit in self.orbits]
        curves += [("stable cycle" if c.stable else "unstable cycle", c) for c in self.cycles]
        curves += [(f"{kind} manifold", orbit) for kind, orbit in self._separatrices]
        paths += [Path(f"{stem}.csv"), Path(f"{stem}.json")]
        write_csv(
            paths[-2],
            ["curve", "kind", "time", *self._field.names],
            (
                [number, kind, *row]
                for number, (kind, curve) in enumerate(curves, 1)
                for row in np.vstack([curve.times, curve.states]).T.tolist()
            ),
        )
        write_result(paths[-1], to_json(self.to_dict()).encode())
        return paths

    def to_dict(self) -> dict[str, Any]:
        """Return what `rdsim phase --json` prints."""

        def named(state: Array) -> dict[str, float]:
            return dict(zip(self._field.names, state.tolist(), strict=True))

        return {
            "scenario": self.scenario.name,
            "equilibria": [equilibrium.to_dict() for equilibrium in self.equilibria],
            "cycles": [cycle.to_dict() for cycle in self.cycles],
            "orbits": [
                {"start": named(o.states[:, 0]), "end": named(o.states[:, -1]), "time": o.times[-1]}
                for o in self.orbits
            ],
            "window": {name: list(ends) for name, ends in self.window.items()},
            "notes": list(self.notes),
        }

    def _blocks(self) -> Iterable[Block]:
        names = self._field.names
        if self.equilibria:
            stable = sum(e.stable for e in self.equilibria), sum(c.stable for c in self.cycles)
            yield (
                f"Without movement, {self.scenario.name} has {stable[0] or 'no'} stable "
                f"equilibri{'um' if stable[0] < 2 else 'a'}, out of {len(self.equilibria)}."
                + f" Stable limit cycles (lasting oscillations): {stable[1]}."
                * bool(stable[1])
            )
            rows = [[*(f"{x:.7g}" for x in e.state.values()), _type(e)] for e in self.equilibria]
            yield Table((*names, "type"), rows)
        else:
            yield f"No isolated equilibrium of {self.scenario.name} was found."
        if self.cycles:
            rows = [
                ["stable" if cycle.stable else "unstable", f"{cycle.period:.8g}"]
                + [f"{cycle.multiplier:.6g}"]
                + [f"{row.min():.5g} to {row.max():.5g}" for row in cycle.states]
                for cycle in self.cycles
            ]
            yield Table(("limit cycle", "period", "multiplier", *names), rows)
        elif len(names) > 1:
            yield "No limit cycle was found."
        yield from self.notes

    def _limit_sets(self) -> list[LimitSet]:
        sets = [
            LimitSet(
                "(" + ", ".join(f"{x:.3g}" for x in e.state.values()) + ")",
                rest[:, None],
                attracts=e.stable,
                repels=e.type.startswith("unstable"),
                undetermined=e.type in ("center", "non-hyperbolic", "non-smooth"),
            )
            for e, rest in zip(self._shown, self._scaled_states, strict=True)
        ]
        for cycle in self.cycles:
            name = f"the cycle of period {cycle.period:.4g}"
            sets.append(
                LimitSet(name, self._field.scaled(cycle.states), cycle.stable, not cycle.stable)
            )
        return sets

    @functools.cached_property
    def _separatrices(self) -> list[tuple[str, Orbit]]:
        return [
            (kind, Orbit(arc.times, self._field.unscaled(arc.states)))
            for rest in (self._scaled_states if self._field.n == 2 else ())
            for kind, arc in self._basins.separatrices(rest)
        ]

    @functools.cached_property
    def _basin_map(self) -> BasinMap:
        walls = [orbit.states for kind, orbit in self._separatrices if kind == "stable"]
        walls += [cycle.states for cycle in self.cycles if not cycle.stable]
        window = self._field.scaled(np.array(list(self.window.values())))
        pixels, known = self._basins.map(window, [self._field.scaled(wall) for wall in walls])
        return BasinMap(pixels, [limit.name for limit in self._basins.sets], known)
