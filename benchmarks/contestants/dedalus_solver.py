"""Dedalus is built against the system's MPI and FFTW, so the bench extra does not install it."""

import logging
from collections.abc import Callable
from typing import Any

import dedalus.public as d3
import numpy as np
import scipy.interpolate
import sympy

from contestants import periodic_start
from problems import Problem

logging.disable(logging.INFO)
_ISLAND_CELLS = 64  # on which the answer is given, Dedalus's own points being polar


def _linear_terms(problem: Problem, fields: list[Any]) -> list[Any]:
    """Those of each reaction, about empty ground."""
    names = sympy.symbols(f"w:{len(fields)}")
    slopes = sympy.Matrix(problem.reactions(*names)).jacobian(names).subs(dict.fromkeys(names, 0))
    return [
        sum(float(slope) * w for slope, w in zip(row, fields, strict=True) if slope)
        for row in slopes.tolist()
    ]


def prepare(
    problem: Problem, cells: int, steps: int, scheme: str = "SBDF4", linear: bool = False
) -> Callable[[], np.ndarray]:
    """By one of its IMEX schemes. Diffusion and a current are implicit, and with ``linear`` so are
    the linear terms of the reactions.

    Zero flux takes Fourier series with mirror images, whose matrices are diagonal. The island is
    a disc with ``cells`` modes around and half as many along the radius.
    """
    if problem.island:
        coordinates = d3.PolarCoordinates("phi", "r")
        distributor = d3.Distributor(coordinates, dtype=np.float64)
        shape, radius = (cells, cells // 2), problem.side / 2
        bases = [d3.DiskBasis(coordinates, shape, radius=radius, dtype=np.float64)]
        initial = problem.start(radius, radius)
    else:
        coordinates = d3.CartesianCoordinates(*"zyx"[-problem.dimensions :])
        distributor = d3.Distributor(coordinates, dtype=np.float64)
        initial = periodic_start(problem, cells)
        points = initial.shape[-1]
        bounds = (0, problem.side * points / cells)
        bases = [d3.RealFourier(axis, points, bounds) for axis in coordinates.coords]
    fields = [distributor.Field(bases=bases) for _ in problem.diffusion]
    taus = [distributor.Field(bases=bases[0].edge)] if problem.island else []
    equations = d3.IVP(fields + taus)
    explicit = list(problem.reactions(*fields))
    moved = _linear_terms(problem, fields) if linear else [0] * len(fields)
    if problem.taxis:
        explicit[0] -= d3.div(problem.taxis(fields[0])[0] * d3.grad(fields[1]))
    for i, (w, d) in enumerate(zip(fields, problem.diffusion, strict=True)):
        implicit = d3.dt(w) - d * d3.lap(w) + sum(d3.Lift(tau, bases[0], -1) for tau in taus)
        if problem.current:
            implicit -= problem.current[i] * d3.Differentiate(w, coordinates["x"])
        equations.add_equation((implicit - moved[i], explicit[i] - moved[i]))
    if problem.island:
        equations.add_equation((fields[0](r=radius), 0))
    solver = equations.build_solver(scheme)

    def solve() -> np.ndarray:
        if solver.iteration and not scheme.startswith("RK"):  # forget the last run's steps
            solver.timestepper = type(solver.timestepper)(solver)
        for w, values in zip(fields, initial, strict=True):
            w["g"] = values
        for _ in range(steps):
            solver.step(problem.end / steps)
        if not problem.island:
            return fields[0]["g"][(slice(cells),) * problem.dimensions]
        squares = distributor.local_grids(bases[0])[1].ravel() ** 2
        profile = scipy.interpolate.BarycentricInterpolator(squares, fields[0]["g"][0])
        return profile(np.minimum(problem.radii((_ISLAND_CELLS,) * 2), radius) ** 2)

    return solve
