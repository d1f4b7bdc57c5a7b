"""Kernels' integrals and transforms, against closed forms."""

import numpy as np
import pytest
from scipy import special

from rdsim import InputError
from rdsim.model.expressions.parser import parse
from rdsim.model.radial_kernels import radial_kernel

K = np.concatenate([np.geomspace(1e-6, 1e5, 45), np.linspace(0.1, 60, 100)])


def kernel(text, dimension, **parameters):
    names = {"r": ("distance",)} | {name: ("parameter", name) for name in parameters}
    return radial_kernel("near", parse(text, "kernels.near", names), parameters, dimension)


def ball(x):
    return 3 * special.spherical_jn(1, x) / x


def gamma_law(shape):
    return lambda k: ((1 - 1j * k) ** -shape).real


def student(k, order):
    return 2 * (k / 2) ** order * special.kv(order, k) / special.gamma(order)


@pytest.mark.parametrize(
    ("text", "dimension", "exact"),
    [
        ("r < 0.5", 1, lambda k: np.sin(k / 2) / (k / 2)),
        ("r < 0.7", 2, lambda k: 2 * special.j1(0.7 * k) / (0.7 * k)),
        ("heaviside(1.3 - r)", 3, lambda k: ball(1.3 * k)),
        ("max(0, 1 - r/3)", 1, lambda k: np.sinc(1.5 * k / np.pi) ** 2),
        ("sqrt(1 - r^2)*(r < 1)", 1, lambda k: 2 * special.j1(k) / k),
        ("abs(r - 5) < 1e-3", 1, lambda k: np.cos(5 * k) * np.sinc(1e-3 * k / np.pi)),
        ("exp(-((r - 5)/1e-3)^2)", 1, lambda k: np.cos(5 * k) * np.exp(-((1e-3 * k) ** 2) / 4)),
        *[("exp(-r^2/2)", d, lambda k: np.exp(-(k**2) / 2)) for d in (1, 2, 3)],
        *[("exp(-r)", d, lambda k, d=d: (1 + k**2) ** (-(d + 1) / 2)) for d in (1, 2, 3)],
        *[(f"(1 + r^2)^-{(d + 1) / 2}", d, lambda k: np.exp(-k)) for d in (1, 2, 3)],
        *[(f"(1 + r^2)^-{d / 2 + 0.02}", d, lambda k: student(k, 0.02)) for d in (1, 2, 3)],
        ("exp(-r)/sqrt(r)", 1, gamma_law(0.5)),
        ("exp(-r)*r^-0.98", 1, gamma_law(0.02)),
        ("r^9*exp(-r)", 1, gamma_law(10)),
        ("exp(-r)/r", 2, lambda k: (1 + k**2) ** -0.5),
        ("exp(-r)/r^2", 3, lambda k: np.arctan(k) / k),
        ("exp(r)/(1 + exp(r))^2", 1, lambda k: np.pi * k / np.sinh(np.minimum(np.pi * k, 700))),
        ("exp(-r) - exp(-r/2)/4", 1, lambda k: 2 / (1 + k**2) - 1 / (1 + 4 * k**2)),
    ],
)
def test_the_transform_is_right_to_nine_digits(text, dimension, exact):
    found = kernel(text, dimension)
    assert found.transform(K) == pytest.approx(exact(K), abs=1e-9)
    assert found.transform(0) == 1


@pytest.mark.parametrize("width", [1e-9, 1.0, 3e7])
def test_no_scale_is_assumed(width):
    found = kernel("r < w", 2, w=width)
    assert found.integral == pytest.approx(np.pi * width**2, rel=1e-12)
    assert found.reach(0.75) == pytest.approx(width / 2, rel=0.1)


def test_exponential_moments_are_infinite_where_the_tail_is_too_fat():
    s = np.array([0.0, 0.3, 0.9])
    for dimension in (1, 2, 3):
        laplace = kernel("exp(-r)", dimension).moment_generating
        assert laplace(s) == pytest.approx((1 - s**2) ** (-(dimension + 1) / 2), rel=1e-9)
        assert laplace(1.0) == laplace(1.5) == np.inf
        gauss = kernel("exp(-r^2/2)", dimension).moment_generating
        assert gauss(10 * s) == pytest.approx(np.exp(50 * s**2), rel=1e-9)
    assert kernel("r < 1", 1).moment_generating(20) == pytest.approx(np.sinh(20) / 20, rel=1e-9)
    assert kernel("1/(1 + r^4)", 1).moment_generating(1e-3) == np.inf


@pytest.mark.parametrize(
    ("text", "dimension", "cause"),
    [
        ("1", 1, "no finite integral.*fall faster"),
        ("r > 1", 2, "no finite integral.*fall faster"),
        ("exp(r)", 1, "no finite integral.*fall faster"),
        ("exp(r^2)", 3, "no finite integral.*fall faster"),
        ("1/(1 + r)", 1, "no finite integral.*fall faster"),
        ("1/(1 + r^2)", 2, r"no finite integral in 2D.*1/r\^2"),
        ("1/((2 + r)*log(2 + r))", 1, "no finite integral"),
        ("cos(r)", 1, "no finite integral"),
        ("exp(-r)/r", 1, "no finite integral.*Near r = 0"),
        ("exp(-r)/r^6", 3, "no finite integral.*Near r = 0"),
        ("exp(-r)/abs(r - 1.3)", 1, "no finite integral"),
        ("sqrt(1 - r^2)", 1, "no value at r = 1"),
        ("r < 0", 2, "integral is zero.*width"),
        ("0", 1, "integral is zero"),
        ("(1 - r^2)*exp(-r^2/2)", 1, "integral is zero.*two kernels"),
    ],
)
def test_a_kernel_that_cannot_be_scaled_is_refused(text, dimension, cause):
    with pytest.raises(InputError, match=f"kernels.near: .*{cause}"):
        kernel(text, dimension)
