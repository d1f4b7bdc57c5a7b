"""A problem solved as one would write it in CuPy or JAX: whole-array expressions and fixed steps.

Only the reactions' formulas and the sampled start are taken from rdsim. The methods are the
classical Runge-Kutta scheme on differences, of sixth order where the ground is uniform and else of
second, and Cox and Matthews' ETDRK4 (2002) on cosines. JAX compiles the whole loop.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

import rdsim
from rdsim_kernels.trees import Tree, array_operations, evaluate, leaves, rewrite

_WEIGHTS = (-49 / 18, 3 / 2, -3 / 20, 1 / 90)  # of the second difference, from the middle outwards
_STABLE_SPAN = 2.5  # dt times the fastest decay by diffusion; the scheme's limit is 2.78
_TRIAL_STEPS = 4
_SERIES_TERMS = 18  # of a φ function, which is summed where |z| < 1


class Solver:
    """``library`` is "cupy" or "jax", or "numpy" to run CuPy's code without a card."""

    def __init__(self, scenario: rdsim.Scenario, library: str, method: str) -> None:
        self._xp, self._fft, self._wait = _library(library)
        self._scenario, self.end, cells = scenario, scenario.time.end, scenario.domain.cells
        self._spacing = np.divide(scenario.domain.size, cells)[::-1].tolist()
        self._centres = np.ix_(
            *((np.arange(n) + 0.5) * h for n, h in zip(cells[::-1], self._spacing, strict=True))
        )
        mask = scenario.domain.mask
        self._inside = None if mask is None else self._on_cells(mask) > 0
        self._diffusion = [
            self._on_cells(species.diffusion.get(i, ("number", 0.0)))
            for i, species in enumerate(scenario.species)
        ]
        self._is_uniform = mask is None and not any(map(np.ndim, self._diffusion))
        self._start = self._xp.asarray(self._sampled_start())
        self._is_spectral = method == "etdrk4"
        step = self._etdrk4() if self._is_spectral else self._runge_kutta()
        self._loop = _loop(library, step)
        symbol = abs(_WEIGHTS[0]) + 2 * sum(map(abs, _WEIGHTS[1:])) if self._is_uniform else 4
        fastest = symbol * max(map(np.max, self._diffusion)) * sum(h**-2 for h in self._spacing)
        self.stable_step = math.inf if self._is_spectral else _STABLE_SPAN / float(fastest)
        self._seconds_a_step = math.inf

    def forecast(self, steps: int) -> float:
        """Return the seconds that so many steps would take. The first call also compiles."""
        if self._seconds_a_step == math.inf:
            factors = self._factors(self.end / steps)
            timings = [self._timed(_TRIAL_STEPS, factors)[0] for _ in range(2)]
            self._seconds_a_step = timings[-1] / _TRIAL_STEPS
        return steps * self._seconds_a_step

    def solve(self, steps: int) -> tuple[float, NDArray[Any]]:
        """Return the seconds of the steps alone, and the first species at the end."""
        seconds, state = self._timed(steps, self._factors(self.end / steps))
        return seconds, state[0].get() if hasattr(state, "get") else np.asarray(state[0])

    @np.errstate(all="ignore")
    def _timed(self, steps: int, factors: Any) -> tuple[float, Any]:
        self._wait(factors)
        start = time.perf_counter()
        state = self._transformed(self._start, "dctn")
        state = self._transformed(self._loop(state, steps, factors), "idctn")
        self._wait(state)
        return time.perf_counter() - start, state

    def _on_cells(self, tree: Tree) -> Any:
        def leaf(node: Tree) -> Any:
            if node[0] == "coordinate":
                return self._centres[-1 - node[1]]
            return node[1] if node[0] == "number" else self._scenario.parameters[node[1]]

        return evaluate(self._scenario.expand(tree), leaf, array_operations(np))

    def _sampled_start(self) -> NDArray[np.float64]:
        order = 6 if self._is_uniform else 2
        solver = {"solver.scheme": "rkc", "solver.order": order, "solver.tolerance": 1e-3}
        with rdsim.Simulation(rdsim.load(self._scenario, **solver)) as simulation:
            state = np.nan_to_num([field.values for field in simulation.state.values()])
        return state if self._inside is None else state * self._inside

    def _reactions(self) -> Callable[[Any], list[Any]]:
        """What does not depend on the state is worked out once."""
        constants: list[Any] = []

        def constant(tree: Tree) -> Tree | None:
            if any(leaf[0] == "species" for leaf in leaves(tree)):
                return None
            value = self._on_cells(tree)
            constants.append(self._xp.asarray(value) if np.ndim(value) else float(value))
            return ("constant", len(constants) - 1)

        scenario = self._scenario
        trees = [rewrite(scenario.expand(s.reaction), constant) for s in scenario.species]
        operations = {**array_operations(self._xp), "pow": _power}

        def reactions(state: Any) -> list[Any]:
            def leaf(node: Tree) -> Any:
                return (state if node[0] == "species" else constants)[node[1]]

            known: dict[Tree, Any] = {}
            return [evaluate(tree, leaf, operations, known) for tree in trees]

        return reactions

    def _runge_kutta(self) -> Callable[[Any, Any], Any]:
        reactions, spreadings = self._reactions(), list(map(self._spreading, self._diffusion))

        def rates(state: Any) -> Any:
            parts = zip(reactions(state), spreadings, strict=True)
            return self._xp.stack([f + spread(state[i]) for i, (f, spread) in enumerate(parts)])

        def step(u: Any, dt: Any) -> Any:
            a = rates(u)
            b = rates(u + dt / 2 * a)
            c = rates(u + dt / 2 * b)
            return u + dt / 6 * (a + 2 * (b + c) + rates(u + dt * c))

        return step

    def _spreading(self, diffusivity: Any) -> Callable[[Any], Any]:
        xp, shape = self._xp, self._start.shape[1:]
        reach = len(_WEIGHTS) - 1 if self._is_uniform else 1

        def shifted(padded: Any, axis: int, distance: int) -> Any:
            starts = [reach + distance * (a == axis) for a in range(len(shape))]
            return padded[tuple(slice(s, s + n) for s, n in zip(starts, shape, strict=True))]

        # Each neighbour's weight. On varying ground it is the conductance of the face between.
        weights = {}
        for axis, h in enumerate(self._spacing if np.any(diffusivity) else []):
            for distance in (*range(-reach, 0), *range(1, reach + 1)):
                if self._is_uniform:
                    weights[axis, distance] = float(diffusivity) * _WEIGHTS[abs(distance)] / h**2
                    continue
                inside = np.ones(shape) if self._inside is None else self._inside
                own, is_open = (np.broadcast_to(a, shape) for a in (diffusivity, inside))
                beyond = (shifted(np.pad(a, 1, "edge"), axis, distance) for a in (own, is_open))
                weight = (own + next(beyond)) / (2 * h**2) * is_open * next(beyond)
                weights[axis, distance] = xp.asarray(weight)
        middle = -sum(weights.values())

        def spread(u: Any) -> Any:
            padded = xp.pad(u, reach, "symmetric") if weights else u
            return sum((w * shifted(padded, *where) for where, w in weights.items()), middle * u)

        return spread

    def _transformed(self, state: Any, name: str) -> Any:
        if not self._is_spectral:
            return state
        return getattr(self._fft, name)(state, axes=tuple(range(1, state.ndim)), norm="ortho")

    def _etdrk4(self) -> Callable[[Any, Any], Any]:
        reactions = self._reactions()

        def remainder(modes: Any) -> Any:
            rates = reactions(self._transformed(modes, "idctn"))
            return self._transformed(self._xp.stack(rates), "dctn")

        def step(u: Any, factors: Any) -> Any:
            half, q, whole, first, middle, last = factors
            at_u = remainder(u)
            at_a = remainder(a := half * u + q * at_u)
            at_b = remainder(half * u + q * at_a)
            at_c = remainder(half * a + q * (2 * at_b - at_u))
            return whole * u + first * at_u + middle * (at_a + at_b) + last * at_c

        return step

    def _factors(self, dt: float) -> Any:
        if not self._is_spectral:
            return dt
        xp, sides = self._xp, zip(self._start.shape[1:], self._spacing, strict=True)
        k2 = sum(map(xp.asarray, np.ix_(*((np.pi * np.arange(n) / n / h) ** 2 for n, h in sides))))
        z = xp.stack([-dt * float(d) * k2 for d in self._diffusion])
        p1, p2, p3 = (dt * _phi(xp, z, j) for j in (1, 2, 3))
        weights = p1 - 3 * p2 + 4 * p3, 2 * p2 - 4 * p3, 4 * p3 - p2
        return xp.exp(z / 2), dt / 2 * _phi(xp, z / 2, 1), xp.exp(z), *weights


def _power(base: Any, exponent: Any) -> Any:
    return base * base if isinstance(exponent, float) and exponent == 2 else base**exponent


def _phi(xp: Any, z: Any, j: int) -> Any:
    is_small = abs(z) < 1
    small, large = xp.where(is_small, z, 0.0), xp.where(is_small, -1.0, z)
    series, closed = 0.0, xp.exp(large)
    for n in reversed(range(_SERIES_TERMS)):
        series = series * small + 1 / math.factorial(n + j)
    for n in range(j):
        closed = (closed - 1 / math.factorial(n)) / large
    return xp.where(is_small, series, closed)


def _library(name: str) -> tuple[Any, Any, Callable[[Any], Any]]:
    """Return its arrays, its transforms, and what waits for a result."""
    if name == "jax":
        import jax
        import jax.scipy.fft

        jax.config.update("jax_enable_x64", True)
        return jax.numpy, jax.scipy.fft, jax.block_until_ready
    if name == "cupy":
        import cupy
        import cupyx.scipy.fft

        return cupy, cupyx.scipy.fft, lambda _: cupy.cuda.runtime.deviceSynchronize()
    import scipy.fft

    return np, scipy.fft, lambda _: None


def _loop(library: str, step: Callable[[Any, Any], Any]) -> Callable[[Any, int, Any], Any]:
    if library == "jax":
        import jax

        return jax.jit(lambda u, steps, f: jax.lax.fori_loop(0, steps, lambda _, v: step(v, f), u))

    def loop(state: Any, steps: int, factors: Any) -> Any:
        for _ in range(steps):
            state = step(state, factors)
        return state

    return loop
