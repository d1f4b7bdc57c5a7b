from collections.abc import Callable
from typing import Any

import equinox
import exponax
import jax
import jax.numpy as jnp
import numpy as np

from contestants import CACHE, etd_solver, periodic_start
from problems import Problem

jax.config.update("jax_compilation_cache_dir", str(CACHE / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


class _Reaction(exponax.nonlin_fun.BaseNonlinearFun):
    problem: Problem = equinox.field(static=True)
    shape: tuple[int, ...] = equinox.field(static=True)
    derivative: Any

    def __init__(self, problem: Problem, shape: tuple[int, ...], derivative: Any) -> None:
        # Without dealiasing, which would only cost resolution here.
        super().__init__(problem.dimensions, shape[-1])
        self.problem, self.shape, self.derivative = problem, shape, derivative

    def ifft(self, modes: Any) -> Any:
        """exponax's own takes cubes only."""
        return jnp.fft.irfftn(modes, self.shape, range(-len(self.shape), 0))

    def __call__(self, modes: Any) -> Any:
        if self.problem.taxis:
            return self._with_taxis(modes)
        return self.fft(jnp.stack(self.problem.reactions(*self.ifft(modes))))

    def _with_taxis(self, modes: Any) -> Any:
        """The signal's kinetics are linear and leave the other's alone, so it stays in modes."""
        u, *slopes = self.ifft(jnp.concatenate([modes[:1], self.derivative * modes[1]]))
        mobility, growth = self.problem.taxis(u)[0], self.problem.reactions(u, 0)[0]
        both = self.fft(jnp.stack([growth, *(mobility * slope for slope in slopes)]))
        gathering = both[0] - (self.derivative * both[1:]).sum(axis=0)
        return jnp.stack([gathering, self.problem.reactions(*modes)[1]])


@equinox.filter_jit
def _integrator(problem: Problem, h: float, shape: tuple[int, ...], order: int, dt: float) -> Any:
    waves = [*(jnp.fft.fftfreq(n, h) for n in shape[:-1]), jnp.fft.rfftfreq(shape[-1], h)]
    derivative = 2j * jnp.pi * jnp.stack(jnp.meshgrid(*waves, indexing="ij"))
    laplacian = exponax.spectral.build_laplace_operator(derivative)
    terms = zip(problem.diffusion, problem.current or [0] * len(problem.diffusion), strict=True)
    linear = jnp.concatenate([d * laplacian + speed * derivative[-1:] for d, speed in terms])
    rest = _Reaction(problem, shape, derivative)
    return getattr(exponax.etdrk, f"ETDRK{order}")(dt, linear, rest), linear


def _with_complex_coefficients(integrator: Any, linear: Any, dt: float) -> Any:
    """exponax keeps only their real parts, which is wrong for a current."""
    assert isinstance(integrator, exponax.etdrk.ETDRK4)
    *_, half, p1, p2, p3 = etd_solver.tables(np.asarray(linear, complex), dt)
    values = [half, half, half, p1 - 3 * p2 + 4 * p3, p2 - 2 * p3, 4 * p3 - p2]
    return equinox.tree_at(
        lambda scheme: [getattr(scheme, f"_coef_{i}") for i in range(1, 7)],
        integrator,
        [jnp.asarray(table, linear.dtype) for table in values],
    )


@equinox.filter_jit
def _advance(integrator: Any, state: Any, steps: Any) -> Any:
    """In Fourier space throughout, which saves two transforms a step."""
    modes = exponax.fft(state, num_spatial_dims=state.ndim - 1)
    modes = jax.lax.fori_loop(0, steps, lambda _, now: integrator.step_fourier(now), modes)
    return jnp.fft.irfftn(modes, state.shape[1:], range(1, state.ndim))


def prepare(
    problem: Problem, cells: int, steps: int, order: int = 4, precision: str = "float64"
) -> Callable[[], np.ndarray]:
    """``order`` is that of the ETDRK scheme."""
    jax.config.update("jax_enable_x64", precision == "float64")
    initial = jnp.asarray(periodic_start(problem, cells).astype(precision))
    h, dt = problem.side / cells, problem.end / steps
    integrator, linear = _integrator(problem, h, initial.shape[1:], order, dt)
    if problem.current:
        integrator = _with_complex_coefficients(integrator, linear, dt)
    first = (0, *map(slice, problem.shape(cells)))
    return lambda: np.asarray(_advance(integrator, initial, jnp.asarray(steps)))[first]
