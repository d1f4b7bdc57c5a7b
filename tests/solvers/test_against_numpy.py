"""Each scheme's formula and the stencil, written out anew; and what must not change a result."""

import sys

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
from numpy.polynomial import Chebyshev

import rdsim
from rdsim.model.grid import Grid
from rdsim.stepping import implicit as tableau
from rdsim.stepping import rkc
from rdsim.stepping.rkc import DAMPINGS, coefficients
from support import ALL_SCHEMES, ends, final, model, quiet, shell, small_allee, values

D = np.array([0.015, 1.0])
WEIGHTS = {
    2: [-2, 1],
    4: [-5 / 2, 4 / 3, -1 / 12],
    8: [-205 / 72, 8 / 5, -1 / 5, 8 / 315, -1 / 560],
}


def allee(state):
    u, v = state
    eaten = u * v / (0.6 * v + 1)
    return np.array([u * (1 - 0.3 * u - 0.35 / (u + 0.5)) - 0.6 * eaten, -0.3 * v + 2 * eaten])


def rate(state, domain, order):
    laplacian = 0
    for axis, (length, n, wraps) in enumerate(
        zip(domain.size, domain.cells, domain.periodic, strict=True)
    ):
        g = order // 2
        line = np.pad(np.arange(n), g, "wrap" if wraps else "symmetric")
        for m in range(-g, g + 1):
            neighbours = state.take(line[g + m : g + m + n], -1 - axis)
            laplacian = laplacian + WEIGHTS[order][abs(m)] * neighbours * (n / length) ** 2
    return allee(state) + (D * laplacian.T).T


GRIDS = [
    ([9], [37], "neumann", 2),
    ([13, 11], [45, 39], ["periodic", "neumann"], 8),
    ([4, 3, 12], [11, 7, 41], ["periodic", "neumann", "periodic"], 4),
]


def on_grid(scheme, size, cells, boundary, order, **changes):
    grid = {"domain.size": size, "domain.cells": cells, "domain.boundary": boundary}
    return small_allee(
        scheme, **grid, **{"solver.order": order, "time.frames": 1, "solver.threads": 3}, **changes
    )


@pytest.mark.parametrize(("size", "cells", "boundary", "order"), GRIDS)
def test_euler(size, cells, boundary, order):
    scenario = on_grid(
        "euler", size, cells, boundary, order, **{"solver.dt": 0.005, "time.end": 0.255}
    )
    state, result = ends(scenario)
    for _ in range(51):
        state = state + 0.005 * rate(state, scenario.domain, order)
    np.testing.assert_allclose(result, state, rtol=0, atol=1e-13)


@pytest.mark.parametrize(("size", "cells", "boundary", "order"), GRIDS[1:2])
def test_rkc(size, cells, boundary, order, monkeypatch):
    used, step = [], rkc.Rkc.step

    def noting(self, kind, variant, turn):
        used.append(rkc._STAGES[variant])
        return step(self, kind, variant, turn)

    monkeypatch.setattr(rkc.Rkc, "step", noting)
    scenario = on_grid("rkc", size, cells, boundary, order, **{"solver.dt": 2, "time.end": 6})
    state, result = ends(scenario)
    for stages in used[:1] * 3:
        older, last, slope = state, state, rate(state, scenario.domain, order)
        for mu, nu, m, g in coefficients(stages)[0]:
            change = mu * (last - state) + nu * (older - state)
            older, last = (
                last,
                state + change + 2 * (m * rate(last, scenario.domain, order) + g * slope),
            )
        state = last
    assert len(set(used)) == 1 and min(used) > 10
    np.testing.assert_allclose(result, state, rtol=0, atol=1e-12)


@pytest.mark.parametrize("damping", DAMPINGS)
@pytest.mark.parametrize("stages", [2, 3, 10, 75, 500])
def test_rkc_has_the_damped_chebyshev_polynomial(stages, damping):
    span = damping.span(stages) * (1 - 1e-12)
    z = np.linspace(-span, 0, 999)
    z = np.r_[z, z + 0.01j * np.sqrt(z * (z + span) / -span)]
    older = last = 1
    for mu, nu, m, g in coefficients(stages, damping)[0]:
        older, last = last, 1 + mu * (last - 1) + nu * (older - 1) + z * (m * last + g)
    t, w0 = Chebyshev.basis(stages), 1 + damping.strength / stages**2
    slope, curvature = t.deriv()(w0), t.deriv(2)(w0)
    np.testing.assert_allclose(
        last, 1 + curvature / slope**2 * (t(w0 + slope / curvature * z) - t(w0)), rtol=0, atol=1e-10
    )
    np.testing.assert_allclose(last, damping.amplification(z, span), rtol=0, atol=1e-10)
    assert np.abs(last).max() <= 1


@pytest.mark.parametrize(
    ("size", "cells"), [([13, 11], [21, 15]), ([13, 11], [17, 15]), ([9], [23])]
)
def test_etdrk4(size, cells):
    h = 5.0
    changes = {
        "domain.size": size,
        "domain.cells": cells,
        "solver.dt": h,
        "time.end": 2 * h,
        "time.frames": 1,
    }
    state, result = ends(small_allee("etdrk4", **changes))
    space = tuple(range(1, state.ndim))
    jacobian = np.array(
        [(allee((state.T + 1e-30j * e).T).imag * 1e30).mean(space) for e in np.eye(2)]
    ).T
    k2 = Grid(tuple(size), tuple(cells), (False,) * len(cells)).k2()

    def phis(dt):
        """exp and φ_1 to φ_3 are the first block row of one larger exponential."""
        big = np.zeros((*k2.shape, 8, 8)) + np.eye(8, k=2)
        big[..., :2, :2] = dt * (jacobian - k2[..., None, None] * np.diag(D))
        blocks = np.split(scipy.linalg.expm(big)[..., :2, :], 4, -1)
        return [lambda x, m=m: np.einsum("...ij,j...->i...", m, x) for m in blocks]

    def n(modes):
        field = scipy.fft.idctn(modes, axes=space)
        return h * scipy.fft.dctn(allee(field) - np.tensordot(jacobian, field, 1), axes=space)

    (e, p1, p2, p3), (half, q1, q2, _) = phis(h), phis(h / 2)
    u = scipy.fft.dctn(state, axes=space)
    for _ in range(2):
        n1 = n(u)
        n2 = n(a := half(u) + q1(n1) / 2)
        n3 = n(a + q2(n2 - n1))
        n4 = n(e(u) + p1(n1) + 2 * p2(n3 - n1))
        u = e(u) + p1(n1) + p2(2 * (n2 + n3) - 3 * n1 - n4) + 4 * p3(n1 - n2 - n3 + n4)
    np.testing.assert_allclose(result, scipy.fft.idctn(u, axes=space), rtol=0, atol=1e-13)


@pytest.mark.parametrize("scheme", ["rosenbrock", "imex"])
def test_the_w_method(scheme):
    h = 0.02
    scenario = on_grid(scheme, [3], [11], "neumann", 2, **{"solver.dt": h, "time.end": h})
    state, result = ends(scenario)

    def whole(u):
        return rate(u, scenario.domain, 2)

    implicit = whole if scheme == "rosenbrock" else allee
    units = np.eye(state.size).reshape(-1, *state.shape)
    jacobian = np.array([implicit(state + 1e-30j * e).imag.ravel() * 1e30 for e in units]).T
    increments = np.zeros((4, *state.shape))
    for i in range(4):
        slope = h * whole(state + np.tensordot(tableau.A[i], increments, 1))
        right = tableau.GAMMA * (slope + np.tensordot(tableau.C[i], increments, 1))
        matrix = np.eye(state.size) - tableau.GAMMA * h * jacobian
        increments[i].flat = np.linalg.solve(matrix, right.ravel())
    np.testing.assert_allclose(
        result, state + np.tensordot(tableau.A[4], increments, 1), rtol=0, atol=1e-13
    )


def sized_for(scheme):
    """The implicit scheme factorises the whole grid, and the split one takes Euler's steps."""
    return {"time.end": 2} if scheme in ("rosenbrock", "imex") else {}


@pytest.mark.parametrize("scheme", ALL_SCHEMES)
def test_results_do_not_depend_on_the_thread_count(scheme):
    given = sized_for(scheme) | {"solver.tolerance": None if scheme == "euler" else 1e-4}
    given |= {"solver.order": 2} if scheme == "rosenbrock" else {}
    one, *others = (final(small_allee(scheme, **given, **{"solver.threads": n})) for n in (1, 2, 5))
    for other in others:
        np.testing.assert_array_equal(other, one)


@pytest.mark.parametrize("scheme", ALL_SCHEMES)
def test_float32_follows_float64(scheme):
    fixed = {"solver.dt": {"euler": 0.01, "imex": 0.005, "rk4": 0.02, "rock4": 0.05}.get(scheme, 1)}
    fixed |= sized_for(scheme) | ({"solver.order": 2} if scheme == "rosenbrock" else {})
    single, double = (
        final(small_allee(scheme, **fixed, **{"solver.precision": p}))
        for p in ("float32", "float64")
    )
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, double, rtol=0, atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["euler", "rkc"])
@pytest.mark.parametrize(
    ("size", "cells", "feature"),
    [
        ([1200, 30], [4203, 131], {"d2": "1 - x/2000"}),
        ([2, 30, 60], [6, 97, 200], {"solver.isotropic": True}),
    ],
)
def test_strips_change_no_bit(scheme, size, cells, feature, monkeypatch):
    changes = {"solver.precision": "float32", "time.end": 0.5, **feature}
    changes |= {"solver.tolerance": 1e-4} if scheme == "rkc" else {}
    scenario = on_grid(scheme, size, cells, "neumann", 2, **changes)
    monkeypatch.setattr("rdsim_kernels.cpu.tiling._WIDER_STRIPS", 1)
    in_strips = final(scenario)
    monkeypatch.setattr("rdsim_kernels.cpu.program.strip_count", lambda _: 1)
    np.testing.assert_array_equal(in_strips, final(scenario))


def test_a_patch_in_an_idle_background_is_not_linearised_about_the_mean(monkeypatch):
    seed = "exp(-100*((x - 0.3)^2 + (y - 0.3)^2))"
    changes = {"species.u.initial": f"1 - {seed}/2", "species.v.initial": f"{seed}/4"}
    changes |= {"domain.size": [1, 1], "domain.cells": 96, "time.end": 300, "time.frames": 1}
    scenario = rdsim.load(
        "gray-scott", **changes, **{"solver.scheme": "etdrk4", "solver.tolerance": 1e-4}
    )
    steps = quiet(scenario).summary["steps"]

    def always_the_mean(memory, statistics, _):
        memory.jacobian = statistics.jacobian.tolist()

    monkeypatch.setattr("rdsim.stepping.linear_part.renew", always_the_mean)
    assert steps < 0.8 * quiet(scenario).summary["steps"]


def test_noise_is_uniform_and_depends_on_seed_species_and_cell_alone():
    def noise(seed, scheme="euler", size=(3, 2)):
        species = {name: {"reaction": 0, "initial": "noise", "signed": True} for name in "ab"}
        scenario = model(
            species=species, size=size, cells=[400, 350], end=1e-9, seed=seed, scheme=scheme
        )
        return ends(scenario)[0]

    first = noise(0)
    np.testing.assert_array_equal(first, noise(0, "rkc", size=(5, 7)))
    counts, _ = np.histogram(first, 20, (-1, 1))
    assert counts.sum() == first.size and np.abs(counts / counts.mean() - 1).max() < 0.04
    others = [first[1], noise(1)[0], np.roll(first[0], 1, 0), np.roll(first[0], 1, 1)]
    assert max(abs(np.mean(first[0] * other)) for other in others) < 0.004


@pytest.mark.slow
@pytest.mark.parametrize("width", [16, 32])
def test_narrower_vectors_give_the_same(tmp_path, width):
    """As on processors with NEON or AVX2."""
    script = f"""
import sys, rdsim, rdsim_kernels.cpu.target as target
target.vector_bytes = lambda: {width}
for path in sys.argv[1:]:
    rdsim.simulate(path, path + ".out")
"""
    paths = [tmp_path / f"{scheme}.toml" for scheme in ("etdrk4", "rkc")]
    for path in paths:
        path.write_text(small_allee(path.stem, **{"solver.dt": 1}).to_toml())
    result = shell(sys.executable, "-c", script, *paths, env={"RDSIM_CACHE": str(tmp_path)})
    assert result.returncode == 0, result.stderr
    for path in paths:
        found = values(rdsim.open_run(f"{path}.out"))
        np.testing.assert_allclose(found, values(quiet(path)), rtol=0, atol=1e-12)
