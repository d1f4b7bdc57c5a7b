"""A scenario with no domain, which is simulated as its kinetics alone."""

import dataclasses

from rdsim.base.errors import InputError
from rdsim.model.expressions.operators import when_uniform
from rdsim.model.scenario.model import Domain, Scenario, Species
from rdsim.model.scenario.terms import Noise
from rdsim_kernels.trees import Tree, number

ONE_CELL = Domain(size=(1.0,), cells=(1,), periodic=(True,), mask=None)
NOTE = "The scenario has no [domain], so this is a well-mixed run, with no movement in space."

_REMEDY = "To simulate in space, add [domain] with size = [50, 50]."


def in_one_cell(scenario: Scenario) -> Scenario:
    """Return the same kinetics, delays, events and noise in one cell of unit size, where nothing
    moves.
    """
    formulas = {f"species.{s.name}": s.rate for s in scenario.species}
    formulas |= {f"species.{s.name}.initial": s.initial for s in scenario.species if s.initial}
    formulas |= {f"species.{s.name}.noise": s.noise.factor for s in scenario.species if s.noise}
    for event in scenario.events:
        formulas |= {
            f"{event.key}.set.{scenario.species_names[i]}": tree
            for i, tree in event.changes.items()
        }
    for key, tree in formulas.items():
        if scenario.depends_on(tree) & {"coordinate", "file"}:
            raise InputError(f"domain.size is missing, but {key} varies in space. {_REMEDY}")
    for species in scenario.species:
        if species.boundary:
            key = f"species.{species.name}.boundary"
            raise InputError(f"domain.size is missing, but {key} sets a condition. {_REMEDY}")
    species_at_rest = tuple(map(_without_movement, scenario.species))
    solver = scenario.solver
    if not (solver.method or solver.scheme):  # one cell has nothing to transform
        solver = dataclasses.replace(solver, method="fd", order=solver.order or 2)
    events = tuple(
        dataclasses.replace(e, changes={i: _uniform(tree) for i, tree in e.changes.items()})
        for e in scenario.events
    )
    return dataclasses.replace(
        scenario, domain=ONE_CELL, solver=solver, species=species_at_rest, events=events, kernels={}
    )


def refuse_well_mixed(scenario: Scenario, command: str) -> None:
    """Raise an error if a command that is about space is given a scenario with no domain."""
    if scenario.domain is None:
        raise InputError(
            f"domain.size is missing, and 'rdsim {command}' works on a grid. Add [domain] with "
            "size = [50, 50]."
        )


def _uniform(tree: Tree) -> Tree:
    return when_uniform(tree, number(1), keeps_delays=True)


def _without_movement(species: Species) -> Species:
    source = _uniform(species.source)
    noise = species.noise and Noise(_uniform(species.noise.factor), None)
    return dataclasses.replace(
        species, diffusion={}, fluxes=(), rate=source, source=source, noise=noise
    )
