"""The ``[solver]`` table, and the registry of time-stepping schemes."""

from dataclasses import dataclass
from typing import NamedTuple


class Listing(NamedTuple):
    """What a scheme can do. Its code is a class of its name in ``rdsim/stepping/MODULE.py``."""

    module: str
    method: str = "fd"
    adaptive: bool = True
    takes_noise: bool = False
    is_local: bool = True  # it needs only neighbouring cells, so runs on GPUs and ranks


SCHEMES = {
    "etdrk4": Listing("etdrk4", "spectral"),
    "rock4": Listing("rock4"),
    "rk4": Listing("rock4"),
    "ssprk": Listing("ssprk"),
    "rosenbrock": Listing("implicit", is_local=False),
    "adi": Listing("adi", is_local=False),
    "imex": Listing("implicit"),
    "rkc": Listing("rkc"),
    "euler": Listing("euler", adaptive=False),
    "heun": Listing("stochastic", takes_noise=True),
    "maruyama": Listing("stochastic", adaptive=False, takes_noise=True),
}
DEFAULT_ACCURACY = 1e-3
ORDERS = (2, 4, 6, 8, 10, 12)


@dataclass(frozen=True)
class Solver:
    """The ``[solver]`` table. None leaves the choice to rdsim.

    Attributes:
        method: "spectral" or "fd".
        scheme: Of the time steps.
        order: Of the finite-difference stencil.
        isotropic: Whether to use the second-order stencil whose error has no direction.
        tolerance: Of adaptive steps.
        dt: The length of fixed steps.
        precision: Of the steps, "float64" or "float32". If the table leaves it out, `simulate`
            may choose float32 for a large run.
        device: "cpu" or "gpu".
        threads: On the CPU; by default all that the grid can use.
        seed: Of ``noise``, in the start and in the equations.
        accuracy: The error of the last frame that rdsim's own choices aim at; None means 1e-3.
        sampling: "means" takes jumps, small features and shores by cell means, and steps on to
            switches in time. "centres" reads everything at the centres of the cells.
        storage: "float64" keeps the frames so whatever the precision, with the start as given.
    """

    method: str | None = None
    scheme: str | None = None
    order: int | None = None
    isotropic: bool = False
    tolerance: float | None = None
    dt: float | None = None
    precision: str = "float64"
    device: str = "cpu"
    threads: int | None = None
    seed: int = 0
    accuracy: float | None = None
    sampling: str | None = None
    storage: str | None = None
