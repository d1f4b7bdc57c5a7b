"""Models with transport, kernels and delays, written as a user would."""


def model(equations, parameters=None, signed=False, species=None, **tables):
    entries = {
        name: {"equation": text, "signed": signed, **(species or {}).get(name, {})}
        for name, text in equations.items()
    }
    return {"species": entries, "parameters": parameters or {}, **tables}


def keller_segel(c=4.0, **tables):
    equations = {
        "u": "laplacian(u) - div(c*u/(1 + u^2)*grad(v)) + u*(1 - u)",
        "v": "D*laplacian(v) + u - a*v",
    }
    return model(equations, {"c": c, "D": 1, "a": 0.1}, **tables)


def krause(c=3.0, **tables):
    equations = {
        "u": "laplacian(u) - c*div(u*grad(v)) + u*(1 - u)*(u - 0.8)",
        "v": "laplacian(v) + u - v",
    }
    return model(equations, {"c": c}, **tables)


def klausmeier(V=50.0, current="V*ddx(w)", **tables):
    equations = {
        "w": f"a - w - w*n^2 + {current} + laplacian(w)",
        "n": "w*n^2 - m*n + laplacian(n)",
    }
    return model(equations, {"V": V, "a": 2, "m": 0.54}, **tables)


def fourth_order(D=2.0, **tables):
    equation = "-D*laplacian(u) - laplacian(laplacian(u)) + 5*u*(1 - u)*(u - 0.9)"
    return model({"u": equation}, {"D": D}, **tables)


def nonlocal_fisher(D=0.002, kernel="r < w/2", **tables):
    equations = {"u": "D*laplacian(u) + u*(1 - near(u))"}
    return model(equations, {"D": D, "w": 1}, kernels={"near": kernel}, **tables)


def hutchinson(a=2.5, tau=1.0, **tables):
    equations = {"u": "laplacian(u) + a*u*(1 - delay(u, tau))"}
    return model(equations, {"a": a, "tau": tau}, **({"domain": {"size": ["pi"]}} | tables))


def cahn_hilliard(m=0.2, **tables):
    equations = {"u": "laplacian(u^3 - u - g*laplacian(u))"}
    start = {"u": {"initial": "m + 0.01*noise"}}
    return model(
        equations, {"m": m, "g": 0.5}, True, start, **({"domain": {"size": [40]}} | tables)
    )


def delayed_predation(tau=1.0, d=1.0, **tables):
    equations = {
        "u": "0.1*laplacian(u) + u*(1 - u - v)",
        "v": "d*laplacian(v) + v*(2*delay(u, tau) - 1)",
    }
    return model(equations, {"tau": tau, "d": d}, **tables)


def river(c=1.0, left=None, right=None, size=(5,), growth="u*(1 - u)", **sides):
    sides = {"left": left or {"flux": 0}, "right": right or {"outflow": True}, **sides}
    equations = {"u": f"laplacian(u) - ddx(c*u) + {growth}"}
    return model(equations, {"c": c}, species={"u": {"boundary": sides}}, domain={"size": [*size]})
