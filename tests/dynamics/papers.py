"""Models whose papers need the habitat's own modes."""

from analysis.printed_models import model


def holling_tanner(**tables):
    equations = {
        "u": "d1*laplacian(u) + u*(1 - u) - 1.6*u*v/(u + v)",
        "v": "laplacian(v) + r*v*(1 - v/u)",
    }
    return model(equations, {"r": 0.18, "d1": 0.2}, **({"domain": {"size": ["pi"]}} | tables))


def shared_food():
    equations = {
        "u": "0.1*laplacian(u) + u*(1 - mean(u)/3) - m*u*v/(u + 1)",
        "v": "d2*laplacian(v) - v + m*u*v/(u + 1)",
    }
    parameters = {"lam": 1.5, "m": "(1 + lam)/lam", "d2": 0.2}
    return model(equations, parameters, domain={"size": ["2*pi"]})


def memory():
    equations = {
        "u": "0.6*laplacian(u) + u*(1 - u) - 0.3*u*v/(1 + u)",
        "v": "0.8*laplacian(v) - d21*div(v*grad(delay(u, tau))) - 0.1*v + 0.3*u*v/(1 + u)",
    }
    return model(equations, {"d21": 3.6, "tau": 8}, domain={"size": ["2*pi"]})


def late_competition(**tables):
    equation = "0.01*laplacian(u) + u*(1 + c*near(delay(u, tau)) - (1 + c)*delay(u, tau))"
    return model({"u": equation}, {"tau": 0.1, "c": 2}, kernels={"near": "r < 1"}, **tables)
