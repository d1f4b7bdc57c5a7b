"""Seeded problems that are meant to fool the error estimate, with answers known by construction.

Most have the solution g(t) φ(x), where log φ is a sum of features that are far smaller than the
box, repeat with a period that divides it, or lie on the faces of cells. The growth rate is whatever
makes that exact, so a grid that averages the features away gets another answer. Each pairs two
features, a kind of movement, a kind of kinetics and a kind of side.

Run this file to try all of them, or give it the numbers of the first and of one past the last.
"""

import sys
import time
from collections import Counter
from typing import NamedTuple

import numpy as np
import scipy.fft

import rdsim
from rdsim.base.errors import collected_warnings
from support import centres, relative_error

COUNT = 300
ACCURACY = 1e-3
FUNCTIONS = {
    name: getattr(np, name) for name in ("sin", "cos", "exp", "sqrt", "abs", "where", "pi")
}
FUNCTIONS |= {"min": np.minimum, "max": np.maximum, "nan": np.nan}


class Case(NamedTuple):
    label: str
    scenario: dict
    exact: object  # the last frame of u, as a function of the coordinates


def evaluate(text, parameters=None, **given):
    """By Python's own parser. Each parameter may use those before it."""
    names = FUNCTIONS | given
    for name, formula in [*(parameters or {}).items(), ("result", text)]:
        names[name] = 1.0 * eval(str(formula).replace("^", "**"), names)
    return names["result"]


def between(rng, low, high):
    return float(f"{low * (high / low) ** rng.random():.3g}")


def place(rng, length):
    """On a face that many grids share, a hair beside one, or anywhere."""
    face = length * int(rng.integers(2, 7)) / 8
    return [face, face + length / 2000, length * round(rng.uniform(0.2, 0.8), 4)][rng.integers(3)]


def feature(rng, kind, length, strength, x, fineness, centre=0.0):
    """Return a part of log φ with its first two derivatives. Its slopes are about ``strength``."""
    d, w = f"({x} - {centre})", length * between(rng, 0.1, 1) / fineness
    k = 2 * np.pi * int(rng.choice([1, 2, 3, 4])) * fineness / 8 / length
    a, c, s = strength * float(rng.choice([-1, 1])), f"cos({k}*{x})", f"sin({k}*{x})"
    if kind == "ripples":
        return f"{a / k}*{c}", f"{-a}*{s}", f"{-a * k}*{c}"
    if kind == "stripes":
        bend = f"where({c} > 0, 1, -1)*({s}^2 - {c}^2)"
        return f"{a / k}*{c}*abs({c})", f"{-2 * a}*abs({c})*{s}", f"{2 * a * k}*{bend}"
    if kind == "bump":
        bell = f"exp(-({d}/{w})^2)"
        bend = f"(4*({d}/{w})^2 - 2)*{bell}"
        return f"{4 * a * w}*{bell}", f"{-8 * a / w}*{d}*{bell}", f"{4 * a / w}*{bend}"
    a = a * min(1, 3 / (strength * length))  # the rest have their slope all over the box
    if kind == "spike":
        root = f"sqrt({d}^2 + {w * w})"
        return f"{a}*{root}", f"{a}*{d}/{root}", f"{a * w * w}/{root}^3"
    if kind == "patch":
        inside = f"(abs({d}) < {w})"
        tent = f"where({inside}, {d}^2/{2 * w} + {w / 2}, abs({d}))"
        return f"{a}*{tent}", f"{a}*max(-1, min(1, {d}/{w}))", f"{a / w}*{inside}"
    a = 2 * a / length
    return f"{a / 2}*max({d}, 0)^2", f"{a}*max({d}, 0)", f"{a}*({d} > 0)"


FEATURES = ("ripples", "stripes", "bump", "spike", "patch", "step")
MOVEMENTS = ("plain", "plain", "layer", "strata", "interface", "taxis", "current", "cross")
KINETICS = ("capacity", "saturation", "source", "delay", "forcing", "mean", "kernel", "harvest")
SIDES = ("closed", "periodic", "value", "flux", "transfer", "uptake")


def resistance(rng, kind, length):
    """Return D₀/D and its integral from x = 0."""
    d, w = f"(x - {place(rng, length) + length / 16})", length * between(rng, 2e-4, 2e-3)
    if kind == "layer":
        high = length / w * between(rng, 0.02, 0.3)
        return f"1 + {high}*(abs({d}) < {w})", f"x + {high}*(max(-{w}, min({w}, {d})) + {w})"
    if kind == "strata":
        k = 2 * np.pi * int(rng.choice([32, 64, 96])) / length
        return f"1 + 0.9*cos({k}*x)", f"x + {0.9 / k}*sin({k}*x)"
    return (f"1 + 4*({d} > 0)", f"x + 4*max({d}, 0)") if kind == "interface" else ("1", "x")


def kinetics(rng, kind, end):
    """Return g(t), and what is added to the rate of u so that it holds."""
    rate, logistic = between(rng, 1, 4) / end, "1/(1 + 9*exp(-{0}*t))"
    crowding = {"capacity": "u/phi", "mean": "mean(u/phi)", "kernel": "around(u/phi)"}
    if kind in crowding:
        return logistic.format(rate), f"{rate}*u*(1 - {crowding[kind]})"
    return {
        "saturation": ("1", f"{rate}*u*(2*phi/(phi + u) - 1)"),
        "source": ("1", f"{rate}*(phi - u)"),
        "delay": (
            f"exp({rate / 4}*t)",
            f"{rate / 4 * np.exp(rate * end / 20)}*delay(u, {end / 5})",
        ),
        "forcing": (f"exp(sin({3 * rate}*t)/3)", f"{rate}*cos({3 * rate}*t)*u"),
        "harvest": (f"where(t < {0.6 * end}, 1, 0.5)", "0"),
    }[kind]


def separable(rng):
    length, end = float(rng.choice([1, 10, 64, 100, 128])), between(rng, 1, 30)
    diffusivity = float(f"{length**2 / end * between(rng, 1e-3, 0.05):.3g}")
    kinds = [str(rng.choice(names)) for names in (FEATURES, FEATURES, MOVEMENTS, KINETICS, SIDES)]
    *shapes, movement, growth, side = kinds
    side = "flux" if movement == "cross" and side in ("transfer", "uptake") else side
    # The features are laid along X, the resistance from the left, so that the flux is continuous.
    slowness, along = resistance(rng, movement, length)
    span = float(evaluate(along, x=length))
    strength = between(rng, 0.2, 1) / np.sqrt(diffusivity * end)
    if movement == "layer":  # waves along X would all crowd into it
        shapes = [{"ripples": "spike", "stripes": "patch"}.get(shape, shape) for shape in shapes]
    parts = []
    for shape in shapes:
        centre, fineness = evaluate(along, x=place(rng, length)), rng.choice([128, 256, 512])
        parts.append(feature(rng, shape, span, strength, "X", int(fineness), float(centre)))
    k = 2 * np.pi / span
    parts.append((f"0.3*cos({k}*X)", f"{-0.3 * k}*sin({k}*X)", f"{-0.3 * k * k}*cos({k}*X)"))
    if side in ("closed", "periodic"):
        ends = np.array([0, span])
        values, slopes = (sum(evaluate(part[n], X=ends) for part in parts) for n in (0, 1))
        bend = float(slopes[0] - slopes[1]) / span
        tilt = float(
            -slopes[0] if side == "closed" else (values[0] - values[1]) / span - bend * span / 2
        )
        parts.append((f"{tilt}*X + {bend / 2}*X^2", f"{tilt} + {bend}*X", f"{bend}"))
    s, s1, s2 = (" + ".join(part[n] for part in parts) for n in range(3))
    d, w = f"(x - {place(rng, length)})", length * between(rng, 1e-3, 4e-3)
    q = f"2*exp(-({d}/{w})^2)" if movement == "taxis" else "0"
    speed = diffusivity / length * between(rng, 1, 8) * (movement == "current")
    ground = {"R": slowness, "X": along, "q": q, "s1": s1, "phi": f"exp(q + {s})"}
    pull = f" - s1*q*{d}*{2 / w**2}" if movement == "taxis" else ""
    ground["loss"] = f"{diffusivity}*R*({s2} + s1^2{pull}) - {speed}*s1"
    g, rate = kinetics(rng, growth, end)
    rate += " - loss*phi" if growth == "source" else " - loss*u"
    moving = {
        "taxis": f"{diffusivity}*laplacian(u) - div({diffusivity}*u*grad(q))",
        "current": f"{diffusivity}*laplacian(u) - ddx({speed}*u)",
        "cross": f"{0.7 * diffusivity}*laplacian(u) + {0.3 * diffusivity}*laplacian(v)",
    }.get(movement, f"div({diffusivity}/R*grad(u))")
    u = {"equation": f"{moving} + {rate}", "initial": f"phi*{g}", "boundary": {}}
    if growth != "delay":
        u["initial"] = f"phi*{float(evaluate(g, t=0.0))}"
    side = "uptake" if side == "closed" and speed else side
    for name, x, inward in (("left", 0.0, -1), ("right", length, 1)):
        level, slope = (float(evaluate(text, ground, x=np.float64(x))) for text in ("phi", "s1"))
        per_head, transfer = inward * (diffusivity * slope - speed), 5 * diffusivity / length
        condition = {
            "value": {"value": f"{level}*{g}"},
            "flux": {"flux": f"{per_head * level}*{g}"},
            "transfer": {"transfer": transfer, "value": f"{level * (1 + per_head / transfer)}*{g}"},
            "uptake": {"flux": f"{per_head}*u"},
        }.get(side)
        u["boundary"] |= {name: condition} if condition else {}
    species = {"u": u}
    if movement == "cross":
        species["v"] = u | {"equation": f"{diffusivity}*laplacian(v) + {rate} + {1 / end}*(u - v)"}
    scenario = {
        "species": species,
        "parameters": ground,
        "domain": {"size": [length]} | ({"boundary": "periodic"} if side == "periodic" else {}),
        "time": {"end": end},
    }
    if growth == "kernel":
        scenario["kernels"] = {"around": f"exp(-(r/{length / 20})^2)"}
    if growth == "harvest":
        scenario["events"] = [{"at": 0.6 * end, "set": dict.fromkeys(species, "min(u, phi/2)")}]
    label = ", ".join([*shapes, movement, growth, side])
    return Case(label, scenario, lambda x: evaluate(f"phi*{g}", ground, x=x, t=end))


def released(rng):
    """A start and an event with features, which then diffuse: a cosine series is exact."""
    length, end, points = float(rng.choice([1, 64, 100])), between(rng, 1, 30), 2**19
    diffusivity = float(f"{length**2 / end * between(rng, 1e-5, 1e-2):.3g}")

    def pattern(kind):
        c, w = round(place(rng, length) / length * points), int(between(rng, 100, 1000))
        d, w = f"(x - {c * length / points})", w * length / points  # edges lie between the points
        wave = f"cos({2 * np.pi * int(rng.choice([32, 64, 128, 256])) / length}*x)"
        patterns = {
            "patch": f"(abs({d}) < {w})",
            "bump": f"exp(-({d}/{w})^2)",
            "step": f"({d} > 0)",
        }
        return (patterns | {"stripes": f"({wave} > 0)", "ripples": f"(1 + {wave})/2"})[kind]

    kinds = [str(rng.choice(["patch", "bump", "step", "stripes", "ripples"])) for _ in range(2)]
    initial = f"1 + {between(rng, 0.5, 20)}*{pattern(kinds[0])} + 0.01*cos({np.pi / length}*x)"
    form = str(rng.choice(["u + 5*P", "max(u, 30*P)", "max(u - 2*P, 0)", "u/(1 + 3*u*P)"]))
    change, at = form.replace("P", pattern(kinds[1])), end * float(rng.choice([0.01, 0.5, 0.9]))

    def exact(x):
        fine, k = (np.arange(points) + 0.5) * length / points, np.arange(points) * np.pi / length

        def diffused(u, span):
            return scipy.fft.idct(scipy.fft.dct(u) * np.exp(-(diffusivity * k**2 + 1 / end) * span))

        before = diffused(evaluate(initial, x=fine), at)
        return np.interp(x, fine, diffused(evaluate(change, x=fine, u=before), end - at))

    scenario = {
        "species": {"u": {"reaction": f"-u/{end}", "diffusion": diffusivity, "initial": initial}},
        "events": [{"at": at, "set": {"u": change}}],
        "domain": {"size": [length]},
        "time": {"end": end},
    }
    return Case(f"start {kinds[0]}, event {kinds[1]} in {form}", scenario, exact)


def fenced(rng):
    """Two populations on either side of a thin fence, each with a feature along it."""
    angle, by = float(rng.choice([0, 0, 0.3, np.pi / 4])), str(rng.choice(["mask", "diffusivity"]))
    across = f"({np.cos(angle)}*(x - {place(rng, 16.0)}) + {np.sin(angle)}*(y - 8))"
    land, kind = (
        f"(abs({across}) > {between(rng, 1e-4, 1e-2)})",
        str(rng.choice(["ripples", "stripes"])),
    )
    s, s1, s2 = ("0", "0", "0") if angle else feature(rng, kind, 16.0, 0.3, "y", 32)
    ground = {"phi": f"exp({s})", "loss": f"{s2} + ({s1})^2"}
    # On the fence itself, where nothing diffuses, the same solution holds if nothing is lost.
    u = {
        "reaction": "u*(1 - u)" if angle else f"u*(1 - u/phi - loss*{land})",
        "initial": f"phi*where({across} < 0, 0.5, 0.01)",
    }
    u["diffusion"] = 1 if by == "mask" else f"1*{land}"
    domain = {"size": [16, 16]} | ({"mask": land} if by == "mask" else {})
    scenario = {"species": {"u": u}, "parameters": ground, "domain": domain, "time": {"end": 2}}
    # A centre that lies in the fence itself is on neither side, and has no true value.
    exact = f"where({land}, phi/(1 + where({across} < 0, 1, 99)*exp(-2)), nan)"
    label = f"fence by {by} at {angle:.2g}" + ("" if angle else f", {kind}")
    return Case(label, scenario, lambda x, y: evaluate(exact, ground, x=x, y=y))


def case(number):
    family = fenced if number % 20 == 19 else released if number % 5 == 2 else separable
    return family(np.random.default_rng(number))


def outcome(number):
    """Return the true error, the estimate, the cells, and whether the run warned of its error."""
    _, scenario, exact = case(number)
    with collected_warnings() as warnings:
        run = rdsim.simulate(scenario | {"time": scenario["time"] | {"frames": 2}})
        estimate, last = run.error_estimate, run.fields["u"].values[-1]
    cells = last.shape[::-1]
    error = relative_error(last, exact(*centres(scenario["domain"]["size"], cells)))
    return error, estimate, cells, any("accuracy" in warning for warning in warnings)


if __name__ == "__main__":
    verdicts = Counter()
    for number in range(*map(int, sys.argv[1:] or [COUNT])):
        start = time.process_time()
        try:
            error, estimate, cells, has_warned = outcome(number)
            verdict = "warned" if has_warned else "right" if error <= 3 * ACCURACY else "FOOLED"
            details = f"error {error:.1e}, estimate {estimate or np.nan:.1e}, cells {cells}"
        except Exception as failure:
            verdict, details = "FAILED", repr(failure)[:300]
        verdicts[verdict] += 1
        seconds = time.process_time() - start
        print(number, verdict, f"({case(number).label})", details, f"{seconds:.1f} s", flush=True)
    print(dict(verdicts))
