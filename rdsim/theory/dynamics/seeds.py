"""Where continuation starts: all equilibria at a few values of the parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rdsim.base.errors import InputError
from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis.conservation import Conservation, on_level_set
from rdsim.theory.analysis.equilibria import Equilibria, find_equilibria
from rdsim.theory.analysis.habitat import Habitat
from rdsim.theory.analysis.initial import InitialState, uses_equilibrium
from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.analysis.states import States
from rdsim.theory.dynamics.level_set import LevelSetField, fitted, levels
from rdsim.theory.dynamics.records import DiagramBuilder
from rdsim.theory.dynamics.vector_field import Array, VectorField

_MANY_EQUILIBRIA = 32  # with more than these, only some are followed
_KEPT = 7  # how many are followed then
_DISTANCES = np.logspace(-12, 12, 97)  # at which the Jacobian is compared with an equilibrium's
_BY_CHANCE = 0.3  # of that distance: a smaller value says nothing of the species' size

Ranges = Mapping[str, tuple[float, float]]

_SIZE_QUANTILE = 0.6  # over the samples: the size of a branch that has a pole is not typical


def most_central(states: Sequence[Array], centre: ArrayLike = 0.0) -> list[int]:
    """Return the indices of the equilibria worth following: periodic kinetics have no
    end of them.
    """
    order = sorted(range(len(states)), key=lambda i: np.linalg.norm(states[i] - np.asarray(centre)))
    return sorted(order if len(order) <= _MANY_EQUILIBRIA else order[:_KEPT])


def typical_sizes(kinetics: Kinetics, points: Sequence[Array]) -> Array:
    """Return a typical size of each species, from equilibria given as states and free parameters.

    A species that is zero at all of them takes the distance over which the eigenvalues change
    markedly, or else the size at which it matters to another species.
    """
    n = len(kinetics.state)
    if not len(points):
        return np.ones(n)
    sizes = np.abs(points).max(axis=0)[:n]
    centre = points[len(points) // 2]
    signed = np.array([species.signed for species in kinetics.scenario.species])
    jacobian = np.nan_to_num(kinetics.jacobian(centre), posinf=0.0, neginf=0.0)
    # A signed species' equilibrium may lie near zero by chance, whatever its range.
    unknown = signed | (sizes == 0)
    spectrum = np.sort(np.abs(np.linalg.eigvals(jacobian)))
    rate = spectrum[-1]
    reach = np.zeros(n)
    for i in np.flatnonzero(unknown & (rate > 0)):
        probes = centre[:, None] + np.outer(np.arange(len(centre)) == i, _DISTANCES)
        jacobians = np.nan_to_num(kinetics.jacobian(probes), posinf=0.0, neginf=0.0)
        spectra = np.linalg.eigvals(np.moveaxis(jacobians, -1, 0))
        drift = np.abs(spectra.sum(axis=1) - np.trace(jacobian))
        changed = np.maximum(np.abs(np.sort(np.abs(spectra)) - spectrum).max(axis=1), drift) > rate
        reach[i] = _DISTANCES[changed.argmax()] if changed.any() else 0.0
    for i in np.flatnonzero(unknown & (reach == 0)):
        known = np.maximum(sizes, reach)
        others = (np.arange(n) != i) & (jacobian[:, i] != 0) & (known > 0)
        if others.any() and (reach[others].any() or sizes[i] == 0):
            reach[i] = (rate * known[others] / np.abs(jacobian[others, i])).min()
    sizes = np.where(sizes < _BY_CHANCE * reach, reach, sizes)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


@dataclass(frozen=True, eq=False)
class Sample:
    """The scenario with the varied parameters at ``share`` of their ranges."""

    share: tuple[float, ...]
    setting: Array
    where: str
    scenario: Scenario
    conservation: Conservation
    found: Equilibria

    @property
    def states(self) -> list[Array]:
        return [self.found.states[i] for i in most_central(self.found.states)]


def find_seeds(
    scenario: Scenario, ranges: Ranges, shares: Sequence[tuple[float, ...]]
) -> tuple[DiagramBuilder, list[Array], list[Sample]]:
    """Return an empty diagram in units that suit the equilibria, these as its points, and the
    samples.
    """
    kinetics = Kinetics(scenario, list(ranges))
    notes: list[str] = []
    samples = _samples(scenario, ranges, shares, notes)
    points = [[np.append(u, sample.setting) for u in sample.states] for sample in samples]
    sizes = [typical_sizes(kinetics, group) for group in points if group]
    typical = np.quantile(sizes, _SIZE_QUANTILE, axis=0) if sizes else np.ones(len(kinetics.state))
    seeds = [np.append(u / typical, sample.share) for sample in samples for u in sample.states]
    field = VectorField(kinetics, typical, list(ranges.values()), seeds)
    if len(samples[0].conservation.matrix):
        field = _at_fixed_totals(field, samples, notes)
        seeds = seeds if field.conserved else []
    builder = DiagramBuilder(field)
    for note in notes:
        builder.note(note)
    if not sizes:
        builder.note("No isolated equilibrium was found in the range.")
    return builder, seeds, samples


def _samples(
    scenario: Scenario, ranges: Ranges, shares: Sequence[tuple[float, ...]], notes: list[str]
) -> list[Sample]:
    low, high = np.transpose(list(ranges.values()))
    samples: list[Sample] = []
    errors = []
    for share in shares:
        setting = low + (high - low) * share
        pairs = list(zip(ranges, setting.tolist(), strict=True))
        where = ", ".join(f"{name} = {value:.7g}" for name, value in pairs)
        try:
            varied = load(scenario, **{f"parameters.{name}": value for name, value in pairs})
            kinetics = Kinetics(varied)
            # The shares are generic, so laws that the first lacks are an accident of one value.
            lawless = samples and not len(samples[0].conservation.matrix)
            conservation = samples[0].conservation if lawless else _totals(kinetics, scenario)
            if conservation.totals is not None:
                kinetics = Kinetics(on_level_set(varied, conservation.matrix, conservation.totals))
            found = find_equilibria(kinetics)
        except InputError as error:
            errors.append(error)
            notes.append(f"Equilibria were not sought at {where}: {error}")
            continue
        if not samples:
            notes += [f"At {where}: {note}" for note in found.notes]
            notes += [
                f"At {where}, a continuum of equilibria is left out: {continuum.description}."
                for continuum in found.continua
            ]
        samples.append(Sample(share, setting, where, varied, conservation, found))
        if len(samples[-1].states) < len(found.states):
            notes.append("There are very many equilibria: only those nearest zero are followed.")
    if not samples:
        raise errors[0]
    return samples


def _totals(kinetics: Kinetics, unvaried: Scenario) -> Conservation:
    """Return the totals of `initial`, or else of the given scenario's reference state."""
    scenario, laws, totals = kinetics.scenario, kinetics.invariants, None
    if len(laws) and (scenario.equilibrium or uses_equilibrium(scenario)):
        if reference := States(unvaried).choice[0]:
            totals = laws @ list(reference.state.values())
    elif len(laws) and (start := InitialState.of(Habitat(scenario), None)):
        totals = start.totals(laws)
    known = totals is not None and np.isfinite(totals).all()
    return Conservation(scenario.species_names, laws, totals if known else None)


def _at_fixed_totals(field: VectorField, samples: list[Sample], notes: list[str]) -> VectorField:
    first = samples[0].conservation
    conserve = f"The kinetics conserve {' and '.join(first.formulas)}"
    if any(sample.conservation.totals is None for sample in samples):
        notes.append(
            f"{conserve}, so their equilibria and bifurcations depend on totals that the scenario "
            "does not give. Give every species an initial value."
        )
        return field
    table = None
    if all(sample.conservation.matrix.shape == first.matrix.shape for sample in samples):
        tables = [np.column_stack([s.conservation.matrix, s.conservation.totals]) for s in samples]  # type: ignore[list-item]
        table = fitted(field.kinetics, np.array([s.setting for s in samples]), np.array(tables))
    if table is None:
        notes.append(
            f"{conserve} at {samples[0].where}. No branch is followed, because the totals are not "
            "a simple function of what is varied. Make a total itself a parameter, and vary that."
        )
        return field
    varies = any(entry.free_symbols for entry in table.flat)
    where = f" at {samples[0].where}. They follow what is varied" if varies else ""
    notes.append(f"Branches and their stability are at fixed totals: {levels(first)}{where}.")
    return LevelSetField(field, table[:, :-1], table[:, -1])
