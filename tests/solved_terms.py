"""Problems with transport, nonlocal terms, delays or events, whose solutions are known by formula.

Each function gives a scenario, and each species' last field as a function of the coordinates.
"""

import math

import numpy as np
import scipy.special


def scenario(equation, initial, size, end, *, periodic=False, signed=False, **more):
    return {
        "species": {"u": {"equation": equation, "initial": initial, "signed": signed}},
        "domain": {"size": size, "boundary": "periodic" if periodic else "neumann"},
        "time": {"end": end, "frames": 2},
        "solver": {"threads": 1},
        **more,
    }


def melted(x, middle, half, diffusion_time):
    width = 2 * diffusion_time**0.5
    return sum(scipy.special.erf((half + s * (x - middle)) / width) for s in (-1, 1)) / 2


def drifting_patch():
    """A current carries a release with jumps."""
    patch = scenario("0.1*laplacian(u) - ddx(2*u) - u/5", "abs(x - 6.1) < 1.3", [30], 6)
    return patch, lambda x: [np.exp(-1.2) * melted(x, 18.1, 1.3, 0.6)]


def gathering_flock():
    """Taxis up a fixed hill: a Gaussian stays one, as in an Ornstein-Uhlenbeck process."""
    equation = "laplacian(u)/2 - div(u*grad(-((x - 6)^2 + (y - 5)^2)/2))"
    flock = scenario(equation, "exp(-((x - 7)^2 + (y - 5)^2)/0.5)", [12, 10], 1)
    variance = 0.5 - 0.25 * np.exp(-2)

    def exact(x, y):
        r2 = (x - 6 - np.exp(-1)) ** 2 + (y - 5) ** 2
        return [0.25 / variance * np.exp(-r2 / 2 / variance)]

    return flock, exact


def crowding():
    """Barenblatt's solution, from t = 1 to 3."""
    crowd = scenario("laplacian(u^2)", "max(0, 1 - (x - 7)^2/12)", [14], 2)
    return crowd, lambda x: [np.maximum(0, 1 - (x - 7) ** 2 / 12 / 3 ** (2 / 3)) / 3 ** (1 / 3)]


def burgers_front():
    front = scenario("0.2*laplacian(u) - ddx(u^2/2)", "1 - tanh(2.5*(x - 6))", [20], 6)
    front["species"]["u"]["boundary"] = {"left": {"value": 2}}
    return front, lambda x: [1 - np.tanh(2.5 * (x - 12))]


def soliton():
    """Of Korteweg and de Vries."""
    start = "(1 - tanh((x - 20)/2)^2)/2"
    wave = scenario("-ddx(3*u^2) - ddx(laplacian(u))", start, [50], 8, periodic=True, signed=True)
    return wave, lambda x: [0.5 / np.cosh((x - 28) / 2) ** 2]


def fourth_order_modes():
    start, rates = "cos(x) + cos(3*x)", [k**2 - k**4 / 5 - 1 for k in (1, 3)]
    equation = "-laplacian(u) - laplacian(laplacian(u))/5 - u"
    modes = scenario(equation, start, [np.pi], 0.3, signed=True)
    modes["solver"]["method"] = "fd"
    return modes, lambda x: [
        np.exp(0.3 * rates[0]) * np.cos(x) + np.exp(0.3 * rates[1]) * np.cos(3 * x)
    ]


def far_dispersal():
    """Seeds land by a Gaussian kernel: the solution is a Poisson mixture of Gaussians."""
    kernels = {"near": "exp(-r^2/2)"}
    seeds = scenario("near(u) - u", "exp(-(x - 20)^2/0.5)", [40], 3, kernels=kernels)

    def exact(x):
        weights = {0.25 + n: np.exp(-3) * 3**n / math.factorial(n) for n in range(25)}
        return [
            sum(w * 0.5 / v**0.5 * np.exp(-((x - 20) ** 2) / 2 / v) for v, w in weights.items())
        ]

    return seeds, exact


def shared_resource():
    """Growth is checked by the mean, which is logistic."""
    herd = scenario("laplacian(u)/2 + u*(1 - mean(u))", "abs(x - 9.3) < 1", [20], 3)
    return herd, lambda x: [melted(x, 9.3, 1, 1.5) / (0.1 + 0.9 * np.exp(-3))]


def late_deaths():
    """Two modes, by the method of steps from a history that is constant in time."""
    deaths = scenario("laplacian(u)/10 - delay(u, 1)", "cos(x) + cos(4*x)", [np.pi], 2, signed=True)

    def amplitude(a):
        return (
            (1 + 1 / a) * np.exp(-a) * (np.exp(-a) - 1) + (1 - np.exp(-a)) / a**2 - np.exp(-a) / a
        )

    return deaths, lambda x: [amplitude(0.1) * np.cos(x) + amplitude(1.6) * np.cos(4 * x)]


def late_release():
    """Into empty ground, and then harvested by half."""
    events = [
        {"at": 1.3, "set": {"u": "u + (abs(x - 11.17) < 0.6)"}},
        {"at": 2.1, "set": {"u": "u/2"}},
    ]
    release = scenario("laplacian(u) + u/2", "0", [25], 3, events=events)
    return release, lambda x: [np.exp(0.85) / 2 * melted(x, 11.17, 0.6, 1.7)]


ALL = [
    drifting_patch,
    gathering_flock,
    crowding,
    burgers_front,
    soliton,
    fourth_order_modes,
    far_dispersal,
    shared_resource,
    late_deaths,
    late_release,
]
