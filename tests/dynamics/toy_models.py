"""Models whose dynamics are known, written as a user would."""


def model(parameters=None, *, signed=True, **reactions):
    species = {name: {"reaction": text, "signed": signed} for name, text in reactions.items()}
    return {"species": species, "parameters": parameters or {}}


def rings(a, b):
    """r' = r (a + b r² − r⁴), θ' = 1: Bautin's normal form."""
    growth = "(a + b*(x^2 + y^2) - (x^2 + y^2)^2)"
    return model({"a": a, "b": b}, x=f"x*{growth} - y", y=f"y*{growth} + x")


def pp2(p):
    """The demo of that name in AUTO-07p."""
    return model({"p": p}, signed=False, u="3*u*(1 - u) - u*v - p*(1 - exp(-5*u))", v="-v + 3*u*v")


def enrichment(unit=1.0, capacity=1.0):
    """Rosenzweig and MacArthur's model, with densities of the order of ``unit``."""
    return model(
        {"K": capacity * unit, "h": 0.4 * unit},
        signed=False,
        u="u*(1 - u/K) - u*v/(u + h)",
        v="2*u*v/(u + h) - 0.6*v",
    )


def food_chain(b):
    return model(
        {"b": b},
        signed=False,
        x="x*(1 - x) - 5*x*y/(1 + b*x)",
        y="5*x*y/(1 + b*x) - 0.1*y*z/(1 + 2*y) - 0.4*y",
        z="0.1*y*z/(1 + 2*y) - 0.01*z",
    )
