from collections.abc import Callable, Sequence
from typing import Any

import equinox
import exponax
import jax
import jax.numpy as jnp
import numpy as np

from contestants import CACHE, periodic_start
from problems import Problem

jax.config.update("jax_compilation_cache_dir", str(CACHE / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


class _Reaction(exponax.nonlin_fun.BaseNonlinearFun):
    problem: Problem = equinox.field(static=True)
    damping: tuple[float, ...] = equinox.field(static=True)
    derivative: Any

    def __init__(
        self, problem: Problem, points: int, derivative: Any, damping: tuple[float, ...]
    ) -> None:
        # Without dealiasing, which would only cost resolution here.
        super().__init__(problem.dimensions, points)
        self.problem, self.derivative, self.damping = problem, derivative, damping

    def __call__(self, modes: Any) -> Any:
        if self.problem.taxis:
            return self._with_taxis(modes)
        fields = self.ifft(modes)
        rates = zip(self.problem.reactions(*fields), self.damping, fields, strict=True)
        return self.fft(jnp.stack([rate + d * u if d else rate for rate, d, u in rates]))

    def _with_taxis(self, modes: Any) -> Any:
        """The signal's kinetics are linear and leave the other's alone, so it stays in modes."""
        u, *slopes = self.ifft(jnp.concatenate([modes[:1], self.derivative * modes[1]]))
        mobility, growth = self.problem.taxis(u)[0], self.problem.reactions(u, 0)[0]
        both = self.fft(jnp.stack([growth, *(mobility * slope for slope in slopes)]))
        gathering = both[0] - (self.derivative * both[1:]).sum(axis=0)
        return jnp.stack([gathering, self.problem.reactions(*modes)[1]])


@equinox.filter_jit
def _integrator(
    problem: Problem, length: float, points: int, order: int, dt: float, damping: tuple[float, ...]
) -> Any:
    derivative = exponax.spectral.build_derivative_operator(problem.dimensions, length, points)
    laplacian = exponax.spectral.build_laplace_operator(derivative)
    terms = zip(problem.diffusion, problem.current or [0] * len(damping), damping, strict=True)
    linear = jnp.concatenate([d * laplacian + v * derivative[-1:] - rate for d, v, rate in terms])
    rest = _Reaction(problem, points, derivative, damping)
    return getattr(exponax.etdrk, f"ETDRK{order}")(dt, linear, rest)


@equinox.filter_jit
def _advance(integrator: Any, state: Any, steps: Any) -> Any:
    """In Fourier space throughout, which saves two transforms a step."""
    modes = exponax.fft(state, num_spatial_dims=state.ndim - 1)
    modes = jax.lax.fori_loop(0, steps, lambda _, now: integrator.step_fourier(now), modes)
    return exponax.ifft(modes, num_spatial_dims=state.ndim - 1, num_points=state.shape[-1])


def prepare(
    problem: Problem,
    cells: int,
    steps: int,
    order: int = 4,
    precision: str = "float64",
    damping: Sequence[float] = (),
) -> Callable[[], np.ndarray]:
    """``order`` is that of the ETDRK scheme.

    ``damping`` is a rate of decay for each species, moved from its reaction to the linear part.
    """
    damping = tuple(damping or [0] * len(problem.diffusion))
    jax.config.update("jax_enable_x64", precision == "float64")
    initial = jnp.asarray(periodic_start(problem, cells).astype(precision))
    points, dt = initial.shape[-1], problem.end / steps
    integrator = _integrator(problem, problem.side * points / cells, points, order, dt, damping)
    first = (0, *[slice(cells)] * problem.dimensions)
    return lambda: np.asarray(_advance(integrator, initial, jnp.asarray(steps)))[first]
