"""Small scenarios with noise, and ways to run them."""

import contextlib

import numpy as np

import rdsim
from rdsim.base.errors import collected_warnings
from rdsim.simulation.assembly import new_stepper
from rdsim.simulation.planning import make_plan
from support import model, small_allee, state_of

WHITE = {"species.u.noise": "0.02*u*v", "species.v.noise": "0.05*sqrt(u*v)"}
SMOOTH = {"species.u.noise": "0.1*u", "species.v.noise": "0.1*sqrt(v)"}
SMOOTH |= {"species.u.noise_length": 1.5, "species.v.noise_length": 0.3}
POND = {"domain.mask": "((x - 6)/5.5)^2 + ((y - 5)/4.2)^2 < 1"}


def noisy_allee(noise=WHITE, scheme=None, **changes):
    short = {"time.end": 0.4, "time.frames": 2, "solver.seed": 2**62 + 7}
    steps = {} if scheme == "maruyama" or "solver.dt" in changes else {"solver.tolerance": 0.01}
    return small_allee(scheme, **short | steps | noise | changes)


def single(reaction, noise, initial, diffusion=0, *, signed=False, own=None, **rest):
    """Of one species u; ``own`` has more of its keys."""
    u = {"reaction": reaction, "diffusion": diffusion, "initial": initial, "noise": noise}
    return model(species={"u": u | {"signed": signed} | (own or {})}, **{"threads": 1} | rest)


def cells_apart(reaction, noise, initial, count, **rest):
    """So many independent copies of a stochastic differential equation."""
    return single(reaction, noise, initial, size=[count], cells=[count], **rest)


def history(source):
    """Indexed [frame, species, z, y, x], without the cost of measuring."""
    with collected_warnings(), rdsim.Simulation(source) as held:
        time, states = held.scenario.time, [state_of(held)]
        for index in range(1, time.frames + 1):
            held.advance_to(time.of_frame(index))
            states.append(state_of(held))
    return np.array(states)


def on_device(scenario, device):
    plan = make_plan(rdsim.load(scenario), measured=False)
    with contextlib.closing(device):
        stepper = new_stepper(plan.problem, plan.choice, device)
        stepper.space.load([(slice(None), stepper.equation.sampler.initial_state())])
        stepper.initialise()
        for _ in stepper.advance(0.0, plan.time.end):
            pass
        return np.array(stepper.space.read())


def assert_mean(samples, expected, bias=0.0):
    """Of independent samples: within four standard errors, and any bias that is allowed."""
    samples = np.ravel(samples)
    error = samples.std() / np.sqrt(samples.size)
    assert abs(samples.mean() - expected) <= 4 * error + bias, (samples.mean(), expected, error)
