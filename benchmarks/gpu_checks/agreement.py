"""Hold whole runs on the GPU to those on the CPU, for every scheme and every kind of term."""

import contextlib
import gc
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import rdsim
from rdsim.model.store import StoredFrames
from rdsim.simulation.folder import FIELDS
from rdsim_kernels.cuda import launches, source

ON_GPU = {"solver.device": "gpu"}


class Case(NamedTuple):
    """Changes to a small Allee model, or to ``base``. The devices may differ by ``allowed``."""

    scheme: str
    changes: dict[str, Any]
    base: Any = "allee"
    allowed: float = 0.0  # zero stands for 200 times the machine's precision

    def scenario(self, **more: Any) -> rdsim.Scenario:
        grid = {"domain.size": [13, 11], "domain.cells": [45, 36], "solver.scheme": self.scheme}
        return rdsim.load(self.base, **grid | self.changes | more)


def _alone(equation: str, initial: str, **more: Any) -> dict[str, Any]:
    return {"species": {"u": {"equation": equation, "initial": initial, "signed": True}}, **more}


SHORT = {"time.end": 2, "time.frames": 2}
ADAPTIVE = SHORT | {"solver.tolerance": 1e-4}
FIXED = SHORT | {"solver.dt": 0.5}
# With many stages, ROCK4 magnifies the round-off by which devices differ to some 1e-13.
_FEW_STAGES = ADAPTIVE | {"time.end": 0.4, "time.frames": 20}
_FINE = {"time.end": 0.03, "time.frames": 1, "solver.dt": 0.01}
_FLOAT32 = {"solver.precision": "float32"}
_LINE = {"domain.size": [90], "domain.cells": [301]}
_CUBE = {
    "domain.size": [4, 3, 5],
    "domain.cells": [9, 7, 12],
    "domain.boundary": ["periodic", "neumann", "periodic"],
}
_RING = {"domain.boundary": ["periodic", "neumann"]}
_POND = {"domain.mask": "(x - 6)^2 + (y - 5)^2 < 20"}
_SHORES = _POND | {
    "species.u.boundary.shore": {"value": 0},
    "species.v.boundary.shore": {"transfer": 0.2, "value": 1},
}
_HABITAT = {
    "domain.mask": "x + y > 4",
    "d2": "1 + x/13",
    "s": "2 + sin(t)*y/11",
    "species.u.boundary.right": {"value": "0.3 + t/10"},
    "species.v.boundary.top": {"transfer": 2, "value": 1},
}
_RELEASE = {"species.u.initial": "(x - 6)^2 + (y - 5)^2 < 9", "species.v.initial": 0.3}
_SWITCHES = {
    "species.u.reaction": "heaviside(u - 0.3) - u*v*(t > 0.7)",
    "species.u.initial": "x/13",
    "species.v.initial": 1,
}
_CROSS = {"species.v.diffusion": {"u": 0.3, "v": 1}}
_WHITE = {"species.u.noise": "0.02*u*v", "species.v.noise": "0.05*sqrt(u*v)"}
_CORRELATED = {"species.u.noise": "0.1*u", "species.u.noise_length": 1.5}
_NOISY = {"time.end": 0.4, "time.frames": 2, "solver.dt": 0.005, "solver.seed": 2**62 + 7}
_DELAYED = {
    "species.u.reaction": "2*u*(1 - delay(u, 0.7)) - u*v",
    "species.v.reaction": "delay(v, 0.01)*delay(u, 1.3) - 0.4*v",
    "species.u.initial": "1 + cos(x + t)*cos(y)/2",
    "species.v.initial": "0.3 + 0.1*noise",
    "d2": 0.05,
    "time.end": 2.6,
    "time.frames": 2,
}
_EVENTS = {
    "events": [
        {"every": 0.8, "set": {"v": "0.6*v"}},
        {"at": 0, "every": 1.9, "set": {"u": "u + 0.1*mean(u)*exp(-(x - 3)^2)"}},
    ]
}
_BLOB = "0.1 + (x - 5)^2/90 + exp(-(x - 7)^2 - (y - 4)^2)"
_NEAR = {"kernels": {"near": "r < 1.5"}}
_TAXIS = {
    "species": {
        "u": {"equation": "laplacian(u)/9 - div(3*u/(1 + u)*grad(v))", "initial": _BLOB},
        "v": {"equation": "laplacian(v)/2 + u - v", "initial": "1 + sin(x + 2*y)/2"},
    }
}
_RIVER = _alone("laplacian(u)/50 - ddx((1 + y/9)*u) + ddy(sin(x + t)*u)", _BLOB)
_OUTFLOW = {"species.u.boundary": {"left": {"value": "1 + t*y"}, "right": {"outflow": True}}}
_SPINODAL = _alone("laplacian(u^3 - u - laplacian(u)/20)", _BLOB)
_OPERATORS = _alone(
    "2*ddx(u) + 0.1*laplacian(u) - div(u*grad(near(u^2)))/99 + u*(1 - mean(u))",
    "1 + noise/9",
    **_NEAR,
)
_DISPERSAL = _alone("near(u) - u + u*(1 - integral(u)/60)", "exp(-2*x^2)", **_NEAR)
_EVERY_OPERATION = _alone(
    "0.1*laplacian(u) + exp(-u) + log(2 + u)*sqrt(3 + u)/9 + sin(u)*cos(u) - tan(u/9) - tanh(u) "
    "- abs(u)^1.7 + min(u, x)*max(u, 0)/9 + heaviside(u + 5) + where(u < 5, u <= 6, u != 7) "
    "+ (u == 8)",
    "noise/2",
)
_MOVING = {"time.end": 0.2, "time.frames": 1, "solver.tolerance": 1e-4}

CASES = {
    "euler": Case("euler", SHORT),
    "euler, periodic, float32": Case("euler", SHORT | _FLOAT32 | {"domain.boundary": "periodic"}),
    "euler, isotropic, 3D": Case("euler", SHORT | _CUBE | {"solver.isotropic": True}),
    "euler, 1D": Case("euler", SHORT | _LINE),
    "euler, threshold and switch in time": Case("euler", SHORT | _SWITCHES),
    "rkc, order 12, 3D": Case("rkc", FIXED | _CUBE | {"solver.order": 12}),
    "rkc, adaptive, mask": Case("rkc", ADAPTIVE | {"domain.mask": "x + y > 4"}),
    "rkc, habitat": Case("rkc", FIXED | _HABITAT),
    "rkc, cross-diffusion": Case("rkc", FIXED | _CROSS | {"solver.order": 4}),
    "rkc, every operation": Case("rkc", _FINE, _EVERY_OPERATION),
    "rock4, shores": Case("rock4", _FEW_STAGES | _SHORES),
    "rock4, narrow and then wide": Case("rock4", _FEW_STAGES | _RELEASE),
    "rk4": Case("rk4", _FEW_STAGES),
    "imex": Case("imex", ADAPTIVE | {"solver.order": 2}),
    "spectral, adaptive": Case("etdrk4", ADAPTIVE | _CROSS),
    "spectral, 3D, varying": Case("etdrk4", FIXED | _CUBE | {"s": "2 + x*sin(t)"}),
    "spectral, 1D, float32": Case("etdrk4", FIXED | _LINE | _FLOAT32),
    "taxis within a shore": Case("ssprk", _MOVING | _POND, _TAXIS, 1e-11),
    "a current through the sides": Case("rkc", _MOVING | _OUTFLOW, _RIVER, 1e-11),
    "fourth derivatives": Case("rkc", _FINE | _POND, _SPINODAL, 1e-11),
    "a current and a kernel, spectral": Case("etdrk4", _FINE | _RING, _OPERATORS, 1e-12),
    "a kernel within a shore": Case(
        "rkc", _FINE | {"domain.mask": "x + y < 17"}, _DISPERSAL, 1e-12
    ),
    "white noise": Case("heun", _NOISY | _WHITE | _POND, allowed=1e-11),
    "correlated noise": Case("maruyama", _NOISY | _CORRELATED, allowed=1e-11),
    "delays and events, spectral": Case("etdrk4", ADAPTIVE | _DELAYED | _EVENTS, allowed=1e-9),
    "delays and events, rock4": Case("rock4", ADAPTIVE | _DELAYED | _EVENTS, allowed=1e-9),
    "delays and events, euler": Case("euler", _DELAYED | _EVENTS, allowed=1e-9),
}


@contextlib.contextmanager
def as_if_large() -> Iterator[None]:
    """Have small grids launched as large ones are: in strips, in layers and with strides."""
    with (
        mock.patch.object(source, "_LEAST_CELLS_FOR_STRIPS", 0),
        mock.patch.multiple(launches, _MOST_BLOCKS_DOWN=2, _REDUCING_BLOCKS=2),
    ):
        yield


def agrees(name: str, is_large: bool) -> dict[str, Any]:
    """Compare the frames, the series, and the times at which the trace has sampled the steps."""
    case = CASES[name]
    with as_if_large() if is_large else contextlib.nullcontext():
        found = rdsim.simulate(case.scenario(**ON_GPU))
    expected = rdsim.simulate(case.scenario())
    allowed = case.allowed or 200 * float(np.finfo(expected.scenario.solver.precision).eps)
    fields, series, traces = (
        [getattr(run, name).to_dataarray().values for run in (found, expected)]
        for name in ("fields", "series", "trace")
    )
    np.testing.assert_allclose(*fields, rtol=allowed, atol=allowed)
    assert np.nanmax(np.abs(fields[1][:, -1] - fields[1][:, 0])) > 10 * allowed, "nothing moved"
    np.testing.assert_allclose(*series, rtol=allowed, atol=allowed)
    # The size of a step magnifies the round-off in its error estimate.
    np.testing.assert_allclose(*traces, rtol=allowed**0.5, atol=allowed**0.5)
    return {"difference": float(np.nanmax(np.abs(fields[0] - fields[1]))), "allowed": allowed}


def resumes(name: str) -> dict[str, Any]:
    """A run that is interrupted and resumed must have the bits of one that is not."""
    scenario = CASES[name].scenario(**ON_GPU, **{"time.frames": 4})

    def interrupt(time: float, end: float) -> None:
        if time > 0.6 * end:
            raise KeyboardInterrupt

    with tempfile.TemporaryDirectory() as place:
        folder = Path(place, "run")
        with contextlib.suppress(KeyboardInterrupt):
            rdsim.simulate(scenario, folder, progress=interrupt)
        kept = len(StoredFrames.open(folder / FIELDS).times)
        assert kept == 3, f"{kept} frames were stored before the interruption"
        rdsim.resume(folder)
        frames = StoredFrames.open(folder / FIELDS)  # which needs no zarr
        last = [np.array(frames.read(-1, i)) for i in range(len(frames.names))]
    np.testing.assert_array_equal(last, rdsim.simulate(scenario).fields.to_dataarray()[:, -1])
    return {"frames before the interruption": kept}


def frees_memory() -> dict[str, Any]:
    """Closing a simulation must give back its fields and the working space of its FFT plans."""
    import cupy

    pool = cupy.get_default_memory_pool()
    gc.collect()
    before = pool.used_bytes()
    with rdsim.Simulation(CASES["spectral, adaptive"].scenario(**ON_GPU)) as simulation:
        simulation.advance_to(1)
        held = pool.used_bytes() - before
    left = pool.used_bytes() - before
    assert held > 0 >= left, f"{left} of {held} bytes are still in use"
    return {"bytes held": held}


def survives_a_full_card() -> dict[str, Any]:
    """A run whose memory is taken away must say so, and keep its frames."""
    import cupy

    pool, case = cupy.get_default_memory_pool(), CASES["delays and events, euler"]
    taken = []

    def take_the_rest(time: float, end: float) -> None:
        if time > 0.6 * end:
            pool.free_all_blocks()
            pool.set_limit(size=1)  # and what the pool has already is used up
            with contextlib.suppress(MemoryError):
                while True:
                    taken.append(cupy.zeros(4096))

    try:
        rdsim.simulate(case.scenario(**ON_GPU, **{"domain.cells": 160}), progress=take_the_rest)
    except rdsim.RunFailed as failure:
        assert "the GPU ran out of memory" in str(failure), failure
        assert failure.run.fields.sizes["time"] == 2
        return {"message": str(failure)}
    finally:
        pool.set_limit(size=0)
    raise AssertionError("the run needed no further memory")
