"""Small scenarios and helpers that many tests share."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import rdsim
from rdsim.base.errors import collected_warnings

RDSIM = [sys.executable, "-m", "rdsim"]
SCHEMES = ["etdrk4", "rkc", "euler"]
ALL_SCHEMES = [*SCHEMES, "rock4", "rk4", "rosenbrock", "imex"]
RACE_MODES = [(29, 0), (13, 25), (20, 21), (6, 27), (24, 13)]
_POND = {"domain.mask": "(x - 2)^2 + (y - 1.4)^2 < 1.7"}
# Changes to ``small_allee`` on a domain of 4 by 3, one for each kind of term.
TERMS = {
    "forcing": {"s": "2 + sin(x*t) + (t > 0.01)"},
    "varying diffusivity": {"d2": "1 - x*y/20"},
    "cross-diffusion": {"species.v.diffusion": {"u": 0.2, "v": 1}},
    "isotropic stencil": {"solver.isotropic": True},
    "sides": {
        "species.u.boundary": {"left": {"value": "y + t"}, "top": {"flux": 0.1}},
        "species.v.boundary": {"right": {"transfer": 2, "value": 1}},
    },
    "threshold": {"species.v.reaction": "heaviside(u - 0.5) - v", "species.u.initial": "x/4"}
    | {"species.v.initial": "y"},
    "cut cells": _POND,
    "mixed order": _POND | {"d2": "1 - x*y/20", "solver.order": 6},
    "shores": _POND
    | {
        "species.u.boundary.shore": {"transfer": 0.01, "value": "x"},
        "species.v.boundary.shore": {"value": "1 + t"},
    },
}


def model(
    reaction="0",
    diffusion=1,
    initial="1",
    *,
    size=(3, 2),
    cells=None,
    end=1,
    frames=1,
    species=None,
    parameters=None,
    domain=None,
    **solver,
):
    """A scenario of one signed species u, unless ``species`` gives others."""
    u = {"reaction": reaction, "diffusion": diffusion, "initial": initial, "signed": True}
    return {
        "species": species or {"u": u},
        "parameters": parameters or {},
        "domain": {"size": size, **({"cells": cells} if cells else {}), **(domain or {})},
        "time": {"end": end, "frames": frames},
        "solver": {key: value for key, value in solver.items() if value is not None},
    }


def small_allee(scheme=None, **changes):
    """A few wavelengths of the main model, on an odd grid that is not square."""
    base = {"domain.size": [13, 11], "domain.cells": [45, 39], "time.end": 40, "time.frames": 4}
    return rdsim.load("allee", **base | {"solver.scheme": scheme} | changes)


def quiet(source, *arguments, **options):
    """Simulate; the warnings are left in the summary."""
    with collected_warnings():
        return rdsim.simulate(source, *arguments, **options)


def values(run):
    """Indexed [species, time, z, y, x]."""
    return run.fields.to_dataarray().values


def state_of(simulation):
    """Indexed [species, z, y, x]."""
    return np.array([field.values for field in simulation.state.values()])


def ends(source):
    """The first and the last state, without the cost of measuring or of estimating the error."""
    with collected_warnings(), rdsim.Simulation(source) as simulation:
        first = state_of(simulation)
        simulation.advance_to(simulation.scenario.time.end)
        return first, state_of(simulation)


def final(source):
    return ends(source)[1]


def population(reaction, initial, diffusion=1, *, boundary=None, **rest):
    """As ``model``, of one species u that may not be negative."""
    u = {"reaction": reaction, "diffusion": diffusion, "initial": initial}
    return model(species={"u": u | ({"boundary": boundary} if boundary else {})}, **rest)


def relative_error(field, exact):
    """‖u - exact‖/‖exact - mean‖, where both have values."""
    field, exact = np.broadcast_arrays(field, exact)
    counted = ~np.isnan(field + exact)
    return np.sqrt(np.mean((field - exact)[counted] ** 2)) / exact[counted].std()


def centres(size, cells):
    """x, y and z, shaped to broadcast."""
    return [
        ((np.arange(n) + 0.5) * length / n).reshape((-1,) + (1,) * axis)
        for axis, (length, n) in enumerate(zip(size, cells, strict=True))
    ]


def fitted_order(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def shell(*arguments, env=None, **options):
    return subprocess.run(
        [str(a) for a in arguments],
        capture_output=True,
        text=True,
        errors="replace",
        timeout=240,
        env=os.environ | (env or {}),
        **options,
    )


def tool(*names):
    """A program from the system. CI must have it; elsewhere the test is skipped without it."""
    search = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    found = next(filter(None, (shutil.which(name, path=search) for name in names)), None)
    if found is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{names[0]} is not installed")
    return found
