"""Make every choice that a scenario leaves open, and refuse what cannot be computed."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.analysis.theory import Theory
from rdsim.errors import InputError, warn
from rdsim.expressions.derivatives import derivative
from rdsim.grid import Grid
from rdsim.inputs.reading import Inputs
from rdsim.scenario.loading import load
from rdsim.scenario.model import Domain, Scenario, Time
from rdsim.solvers import resolution
from rdsim.solvers.methods import Traits, choose_settings
from rdsim.solvers.sampling import Sampler
from rdsim.solvers.stepper import Settings
from rdsim_kernels.trees import Tree, leaves

_PROBE_CELLS = (4096, 128, 40)  # along each axis, by the number of dimensions
_EMPTY = 1e-6  # of a population's greatest density
_JUMP = 0.3  # the roughness of a state that no grid makes smooth
_STIFF_RATIO, _STIFF_SPAN = 300, 2e4  # the fastest rate over the slowest, and times the end time


@dataclass(frozen=True)
class Plan:
    scenario: Scenario  # complete: it leaves nothing to choose
    time: Time
    settings: Settings
    sampler: Sampler
    theory: Theory
    notes: tuple[str, ...]

    @property
    def grid(self) -> Grid:
        return self.sampler.grid


def make_plan(scenario: Scenario, earlier_notes: Sequence[str] = ()) -> Plan:
    domain, time = simulated_parts(scenario)
    inputs, notes = Inputs(), list(earlier_notes)
    fixed_cells = _cells_of_tables(scenario, domain, inputs)
    probe_cells = fixed_cells or (_PROBE_CELLS[len(domain.size) - 1],) * len(domain.size)
    probe = _sampler(scenario, domain, probe_cells, inputs, {})
    if probe.inside is not None and not probe.inside.any():
        raise InputError(
            "domain.mask: no cell is inside it. The habitat is where it is above zero."
        )
    theory = Theory(scenario)
    typical = _typical_theory(theory, probe)
    if "equilibrium" in {leaf[0] for leaf in _leaves(scenario)}:
        probe = dataclasses.replace(probe, equilibrium=_equilibrium(typical))
        if typical is not theory:
            notes.append(
                "NAME_eq is the equilibrium for the parameters' means over space at t = 0."
            )
    notes += filter(None, [typical.reference_note])
    state = probe.initial_state(noisy=False)
    if probe.inside is not None:
        state[:, ~probe.inside] = np.nan
    jacobians = _jacobians(probe, state, typical)
    rough = max(resolution.roughness(field, domain.periodic) for field in state)
    traits = Traits(
        empty=any(
            not species.signed and np.nanmin(field) < _EMPTY * np.nanmax(field) > 0
            for species, field in zip(scenario.species, state, strict=True)
        ),
        jumps=rough > _JUMP,
        stiff=_is_stiff(jacobians, time.end),
    )
    cells = domain.cells or fixed_cells
    settings, reason = choose_settings(scenario, traits, min(cells) if cells else 8)
    notes += filter(None, [reason])
    edge = _band_edge(typical)
    wavenumber = resolution.needed_wavenumber(edge, jacobians, _diffusivities(probe))
    if cells is None:
        detail = min(rough, _JUMP) * (max(probe_cells) / max(domain.size)) ** 2
        cells = resolution.choose_cells(domain, wavenumber, settings.order, detail)
    elif edge and any(
        n > 1 and math.pi * n / size < 1.5 * edge
        for n, size in zip(cells, domain.size, strict=True)
    ):
        enough = [
            resolution.quick_size(min(wavenumber * size / math.pi, 1e6)) for size in domain.size
        ]
        warn(f"domain.cells = {list(cells)} is too coarse for the unstable waves. Use {enough}.")
    choices = {f"solver.{key}": value for key, value in dataclasses.asdict(settings).items()}
    complete = load(scenario, **choices, **{"domain.cells": cells})
    sampler = _sampler(complete, domain, cells, inputs, probe.equilibrium)
    theory.scenario = complete  # which differs in nothing that the theory depends on
    return Plan(complete, time, settings, sampler, theory, tuple(dict.fromkeys(notes)))


def simulated_parts(scenario: Scenario) -> tuple[Domain, Time]:
    if scenario.domain is None:
        raise InputError("domain.size is missing. To simulate, add [domain] with size = [50, 50].")
    if scenario.time is None:
        raise InputError("time.end is missing. To simulate, add [time] with end = 100.")
    for species in scenario.species:
        if species.initial is None:
            raise InputError(
                f"species.{species.name}.initial is missing. To simulate, add "
                f'initial = "{species.name}_eq + 0.01*noise" or another expression.'
            )
    return scenario.domain, scenario.time


def _sampler(
    scenario: Scenario, domain: Domain, cells: tuple[int, ...], inputs: Inputs, equilibrium: Any
) -> Sampler:
    return Sampler(scenario, Grid(domain.size, cells, domain.periodic), inputs, equilibrium)


def _leaves(scenario: Scenario) -> set[Tree]:
    trees = [*scenario.definitions.values(), scenario.domain.mask if scenario.domain else None]
    for species in scenario.species:
        trees += [species.reaction, species.initial, *species.diffusion.values()]
        trees += [part for c in species.boundary.values() for part in (c.value, c.flux)]
    return {leaf for tree in trees if tree for leaf in leaves(tree)}


def _cells_of_tables(scenario: Scenario, domain: Domain, inputs: Inputs) -> tuple[int, ...] | None:
    """Tables are not resampled, so the first of them sets the grid unless the scenario does."""
    files = sorted(
        (leaf[1] for leaf in _leaves(scenario) if leaf[0] == "file"), key=lambda f: f.key
    )
    shapes = [(file, inputs.table_shape(file, len(domain.size))) for file in files]
    for file, shape in shapes:
        if shape is not None and not domain.cells and len(shape) != len(domain.size):
            raise InputError(
                f"{file.key}: {file.path} has the shape {shape}, but the domain has "
                f"{len(domain.size)} dimension(s). Give a table with as many."
            )
    return next((domain.cells or shape[::-1] for _, shape in shapes if shape is not None), None)


def _typical_theory(theory: Theory, probe: Sampler) -> Theory:
    """The theory of the scenario with each varying parameter at its mean."""
    scenario = theory.scenario
    if not scenario.why_not_uniform():
        return theory
    means = {
        f"parameters.{name}": float(
            _in_habitat(probe, ("parameter", name), f"parameters.{name}").mean()
        )
        for name, tree in scenario.definitions.items()
        if {leaf[0] for leaf in leaves(tree)} - {"parameter"}
    }
    return Theory(load(scenario, **means)) if means else theory


def _in_habitat(probe: Sampler, tree: Tree, key: str) -> NDArray[np.float64]:
    values = probe.checked(probe.sample(tree), key)
    return values if probe.inside is None else values[probe.inside]


def _equilibrium(theory: Theory) -> dict[str, float]:
    if theory.reference is None:
        name = theory.scenario.species_names[0]
        why = theory.scenario.why_not_uniform() or "'rdsim analyze' finds none that qualifies"
        raise InputError(
            f"species.{name}.initial: {name}_eq needs a reference equilibrium, but {why}. "
            f"Write numbers instead, or pick a state with equilibrium = {{ {name} = 1 }}."
        )
    return theory.reference.state


def _band_edge(theory: Theory) -> float | None:
    """The largest unstable wavenumber, where a pattern of finite wavelength is to be expected."""
    if theory.reference is None or theory.band is None:
        return None
    edge = theory.reference.bands[-1][1]
    return math.sqrt(edge) if edge < math.inf else None


def _jacobians(probe: Sampler, state: NDArray[np.float64], theory: Theory) -> NDArray[np.float64]:
    """At some cells of the initial state and at the reference equilibrium: [state, i, j]."""
    scenario = probe.scenario
    picks = np.unique(np.linspace(0, len(probe.slabs) - 1, 9).astype(int))
    few = dataclasses.replace(probe, window=probe.slabs[picks])
    given = {("species", i): field[picks] for i, field in enumerate(state)}
    entries = [
        few.sample(derivative(scenario.expand(species.reaction), leaf), given).ravel()
        for species in scenario.species
        for leaf in given
    ]
    samples = np.transpose(entries).reshape(-1, len(given), len(given))
    samples = samples[:: 1 + len(samples) // 256 * 2]
    if theory.reference is not None and theory.reference.jacobian is not None:
        samples = np.concatenate([samples, [theory.reference.jacobian]])
    return np.nan_to_num(samples, posinf=0, neginf=0).clip(-1e100, 1e100)


def _is_stiff(jacobians: NDArray[np.float64], end: float) -> bool:
    rates = np.linalg.eigvals(jacobians)
    fastest, slowest = float(-rates.real.min()), float(np.median(np.abs(rates).min(axis=1)))
    return fastest * end > _STIFF_SPAN and fastest > _STIFF_RATIO * slowest


def _diffusivities(probe: Sampler) -> list[float]:
    """Each species' own; where it varies, a low but not the lowest value."""
    result = []
    for i, species in enumerate(probe.scenario.species):
        tree = species.diffusion.get(i, ("number", 0.0))
        value = probe.scenario.constant(tree)
        if value is None:
            values = _in_habitat(probe, tree, f"species.{species.name}.diffusion")
            value = float(np.quantile(values[values > 0], 0.1)) if (values > 0).any() else 0.0
        result.append(value)
    return result
