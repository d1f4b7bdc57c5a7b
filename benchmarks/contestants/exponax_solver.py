from collections.abc import Callable
from typing import Any

import equinox
import exponax
import jax
import jax.numpy as jnp
import numpy as np

from problems import Problem

jax.config.update("jax_enable_x64", True)


class _Reaction(exponax.nonlin_fun.BaseNonlinearFun):
    reactions: Callable[..., Any] = equinox.field(static=True)

    def __init__(self, points: int, reactions: Callable[..., Any]) -> None:
        super().__init__(2, points)  # without dealiasing, which would only cost resolution here
        self.reactions = reactions

    def __call__(self, modes: Any) -> Any:
        return self.fft(jnp.stack(self.reactions(*self.ifft(modes))))


@equinox.filter_jit
def _advance(integrator: Any, state: Any, steps: Any) -> Any:
    """In Fourier space throughout, which saves two transforms a step."""
    modes = exponax.fft(state, num_spatial_dims=2)
    modes = jax.lax.fori_loop(0, steps, lambda _, now: integrator.step_fourier(now), modes)
    return exponax.ifft(modes, num_spatial_dims=2, num_points=state.shape[-1])


def prepare(problem: Problem, cells: int, steps: int, order: int = 4) -> Callable[[], np.ndarray]:
    """exponax is periodic, so zero flux takes the domain with its mirror images."""
    copies = 1 if problem.periodic else 2
    extra = (0, (copies - 1) * cells)
    initial = jnp.asarray(np.pad(problem.initial(cells), [(0, 0), extra, extra], "symmetric"))
    derivative = exponax.spectral.build_derivative_operator(
        2, copies * problem.side, copies * cells
    )
    linear = jnp.concatenate(
        [d * exponax.spectral.build_laplace_operator(derivative) for d in problem.diffusion]
    )
    scheme = getattr(exponax.etdrk, f"ETDRK{order}")
    integrator = scheme(problem.end / steps, linear, _Reaction(copies * cells, problem.reactions))
    return lambda: np.asarray(_advance(integrator, initial, jnp.asarray(steps)))[0, :cells, :cells]
