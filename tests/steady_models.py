"""Models whose branches are known."""

import math

import rdsim

BRATU = {
    "name": "bratu",
    "species": {
        "u": {
            "reaction": "lam*exp(u)",
            "diffusion": 1,
            "initial": 0,
            "boundary": {"left": {"value": 0}, "right": {"value": 0}},
        }
    },
    "parameters": {"lam": 1},
    "domain": {"size": [1]},
}
TUBE = {
    "name": "tube",
    "species": {
        "X": {
            "reaction": "X^2*Y - 6.45*X + 2",
            "diffusion": "0.008/l^2",
            "boundary": {"left": {"value": 2}, "right": {"value": 2}},
        },
        "Y": {
            "reaction": "5.45*X - X^2*Y",
            "diffusion": "0.004/l^2",
            "boundary": {"left": {"value": 2.725}, "right": {"value": 2.725}},
        },
    },
    "parameters": {"l": 0.3},
    "domain": {"size": [1]},
}
SNAKING = {
    "name": "snaking",
    "species": {
        "u": {"reaction": "-u + u^2*v + sigma*(u - 1/v)^2", "diffusion": 1, "signed": True},
        "v": {"reaction": "lam - u^2*v - sigma*(u - 1/v)^2", "diffusion": 60},
    },
    "parameters": {"lam": 3.5, "sigma": -0.6},
    "domain": {"size": [20 * math.pi / math.sqrt(math.sqrt(2) - 1)]},
}


def one_species(rate, size, parameters, *, domain=None, **keys):
    """With diffusion 1, unless the rate has operators of its own."""
    is_whole = any(word in rate for word in ("laplacian", "div(", "ddx"))
    terms = {"equation": rate} if is_whole else {"reaction": rate, "diffusion": 1}
    return {
        "species": {"u": terms | keys},
        "parameters": parameters,
        "domain": {"size": size, **(domain or {})},
    }


SWIFT_HOHENBERG = one_species(
    "r*u - u - 2*laplacian(u) - laplacian(laplacian(u)) - u^3",
    [4 * math.pi],
    {"r": -0.1},
    signed=True,
)
CAHN_HILLIARD = one_species(
    "laplacian(u^3 - u - 0.01*laplacian(u))", [1], {"m": 0.8}, signed=True, initial="m"
)
POLARITY = {
    "species": {
        "u": {"reaction": "v*(0.067 + u^2/(1 + u^2)) - u", "diffusion": 0.01, "initial": 0.2},
        "v": {"reaction": "u - v*(0.067 + u^2/(1 + u^2))", "diffusion": 1, "initial": "m - 0.2"},
    },
    "parameters": {"m": 1.5},
    "domain": {"size": [1]},
}
TAXIS = {
    "species": {
        "u": {"equation": "laplacian(u) - div(chi*u*grad(v)) + u*(1 - u)"},
        "v": {"equation": "laplacian(v) + u - v"},
    },
    "parameters": {"chi": 3},
    "domain": {"size": [2 * math.pi]},
}


def klausmeier(slope=0, spreading=500):
    current = " + ddx(c*w)" if slope else ""
    return {
        "name": "klausmeier",
        "species": {
            "n": {"equation": "w*n^2 - m*n + laplacian(n)"},
            "w": {"equation": f"a - w - w*n^2 + d*laplacian(w){current}"},
        },
        "parameters": {"a": 2, "m": 0.45, "d": spreading, "c": slope},
    }


def allee_line(length="l*pi", **changes):
    return rdsim.load("allee", **{"domain.size": [length], **changes})


def values(result, kind, branch=None):
    chosen = (p for p in result.points if p.kind == kind and branch in (None, p.branch))
    return sorted(point.value for point in chosen)
