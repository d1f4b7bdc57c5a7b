"""The linear-noise spectrum against exact ones, and runs against it."""

import numpy as np
import pytest
import scipy.linalg

import rdsim
from noise_models import single
from rdsim.measurement.spectrum import modes
from rdsim.model.grid import Grid
from rdsim.theory.noise_limits import mode_powers
from support import model, quiet


def brusselator(sigma=0.01, diffusivity=8, **rest):
    """Its Turing onset is at a diffusivity of 9.635."""
    u = {"reaction": "1.5 - 3.2*u + u^2*v", "diffusion": 1, "noise": sigma, "initial": "u_eq"}
    v = {"reaction": "2.2*u - u^2*v", "diffusion": diffusivity, "initial": "v_eq"}
    return model(species={"u": u, "v": v | {"noise": f"{sigma}*v"}}, **{"size": [200]} | rest)


def written(equation, own=None, **rest):
    u = {"equation": equation, "noise": 2, "initial": 0, "signed": True} | (own or {})
    return model(species={"u": u}, **{"size": [50]} | rest)


def test_the_covariance_solves_the_lyapunov_equation_and_peaks_below_onset():
    theory = rdsim.analyze(brusselator())

    def exact(k2):
        matrix = np.array([[1.2 - k2, 2.25], [-2.2, -2.25 - 8 * k2]])
        return scipy.linalg.solve_continuous_lyapunov(matrix, -(np.diag([0.01, 0.022 / 1.5]) ** 2))

    np.testing.assert_allclose(theory.noise.covariance([0, 0.4, 9]), [*map(exact, (0, 0.4, 9))])
    peak = theory.noise.peaks["u"]
    assert theory.reference.instability == "none"
    assert peak["height"] == pytest.approx(exact(peak["k2"])[0, 0])
    assert all(exact(peak["k2"] * f)[0, 0] < peak["height"] for f in (0.999, 1.001))
    assert peak["gain"] == pytest.approx(peak["height"] / exact(0)[0, 0])
    assert "noise sustains a pattern" in repr(theory)


@pytest.mark.parametrize(
    ("equation", "exact"),
    [
        ("laplacian(u) - 3*ddx(u) - u", lambda k: 2 / (1 + k**2)),
        ("-laplacian(laplacian(u)) - laplacian(u) - u", lambda k: 2 / (1 - k**2 + k**4)),
        ("laplacian(u) - u - near(u)", lambda k: 2 / (k**2 + 1 + np.sinc(k / np.pi))),
        # Küchler and Mensch (1992)
        ("-1.4*delay(u, 1)", lambda k: 2 * (1 + np.sin(1.4)) / (1.4 * np.cos(1.4)) + 0 * k),
    ],
)
def test_spectra_with_other_terms(equation, exact):
    noise = rdsim.analyze(written(equation) | {"kernels": {"near": "r < 1"}}).noise
    k = np.array([0, 0.7, 4.5])
    np.testing.assert_allclose(noise.covariance(k**2)[:, 0, 0], exact(k), rtol=1e-5)


def test_a_delay_with_diffusion():
    """For du = -(a u + b u(t - 1)) dt + dW with a > b, by the same authors."""
    noise = rdsim.analyze(written("laplacian(u) - 2*u - delay(u, 1)")).noise
    a = 2 + np.array([0, 3, 40])
    w = np.sqrt(a**2 - 1)
    exact = 4 * (np.sinh(w) + w) / (2 * w * (a + np.cosh(w)))
    np.testing.assert_allclose(noise.covariance(a - 2)[:, 0, 0], exact, rtol=1e-5)


def test_the_variance_at_a_point():
    assert rdsim.analyze(written("4*laplacian(u) - u")).noise.variance["u"] == pytest.approx(
        0.5, 1e-4
    )
    patchy = written("-u", {"noise_length": 3}, size=[50, 50, 50])
    assert rdsim.analyze(patchy).noise.variance["u"] == pytest.approx(2, rel=1e-4)
    rough = rdsim.analyze(written("laplacian(u) - u", size=[9, 9]))
    assert rough.noise.variance["u"] is None and "no limit" in rough.notes[-1]


def test_growing_waves_have_no_spectrum_and_a_varying_noise_none_at_all(cli, tmp_path):
    (tmp_path / "m.toml").write_text(rdsim.load(brusselator(diffusivity=12)).to_toml())
    found = cli("analyze", "m.toml", "--json", "--out", "out").json
    low, high = found["reference"]["band"]
    for k2, value in zip(found["noise"]["k2"], found["noise"]["spectrum"]["u"], strict=True):
        assert (value is None) == (low < k2 < high)
    assert (tmp_path / "out" / "noise.png").exists()
    varying = rdsim.analyze(written("-u", {"noise": "x"}))
    assert varying.noise is None and "the noise of u varies" in " ".join(varying.notes)


@pytest.mark.slow
def test_a_run_below_onset_shows_the_predicted_peak_in_its_summary_and_report(cli, tmp_path):
    scenario = rdsim.load(brusselator(size=[600], end=300, frames=50, threads=1))
    (tmp_path / "m.toml").write_text(scenario.to_toml())
    noise = cli("run", "m.toml", "--json", "--out", "out").json["noise"]
    assert noise["agrees"]
    for entry in noise["spectra"].values():
        assert abs(entry["ratio"] - 1) < 4 * entry["ratio_error"] < 0.1
    peak = rdsim.analyze(scenario).noise.peaks["u"]["k2"]
    assert noise["spectra"]["u"]["k2_peak"] == pytest.approx(peak, rel=0.3)
    assert "over that of linear noise" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_peak_that_has_not_settled_is_not_measured_beside_itself():
    near_onset = rdsim.load("allee-noise", s=1.62, **{"domain.size": [200], "domain.cells": 320})
    text = rdsim.simulate(near_onset).summary["noise"]["text"]
    assert "predicted to peak at k² = 2.06" in text and "settle too slowly" in text


RING = {"domain": {"boundary": "periodic"}, "size": [300], "cells": [600], "end": 150, "frames": 50}


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        written("laplacian(u) - ddx(u) - u", **RING),
        written("laplacian(u) - delay(u, 1)", **RING),
        written("laplacian(u) - u/2 - near(u)", **RING) | {"kernels": {"near": "r < 3"}},
        written("laplacian(u) - u", {"noise_length": 1}, size=[40, 30], end=60, frames=30),
        written("laplacian(u) - u", {"noise_length": 2}, size=[20, 16, 18], end=90, frames=45),
    ],
    ids=["current", "delay", "kernel", "correlated", "small box"],
)
def test_runs_with_other_terms_have_their_spectra(scenario):
    noise = quiet(scenario).summary["noise"]
    assert noise["agrees"], noise["text"]
    assert noise["spectra"]["u"]["ratio_error"] < 0.04


@pytest.mark.parametrize("periodic", [False, True])
def test_the_power_of_each_mode_of_a_small_box(periodic):
    grid, x = Grid((5.0,), (13,), (periodic,)), (np.arange(13) + 0.5) * 5 / 13
    gaps = np.subtract.outer(x, x) + 5 * periodic * np.arange(-9, 10)[:, None, None]
    correlation = np.exp(-(gaps**2) / (2 * 1.5**2)).sum(axis=0)
    basis = modes(np.eye(13), grid.periodic)
    exact = np.diag(basis.conj().T @ correlation @ basis).real / correlation[0, 0] * 5 / 13
    np.testing.assert_allclose(mode_powers(grid, 1.5), exact, atol=1e-12)


def test_a_front_is_not_taken_for_fluctuations():
    front = single("u*(1 - u)", "0.01*u", "x < 5", 1, size=[50], cells=[100], end=20, frames=20)
    assert quiet(front).summary["noise"]["agrees"] is None


def test_strong_noise_departs_from_the_spectrum_and_a_mask_has_none():
    line = {"size": [300], "cells": [400], "end": 40, "frames": 20, "signed": True}
    assert quiet(single("-u - 9*u^3", 1, 0, 1, **line)).summary["noise"]["agrees"] is False
    masked = quiet(single("-u", 1, 0, 1, domain={"mask": "x < 99"}, **line)).summary["noise"]
    assert masked["agrees"] is None and "has a mask" in masked["text"]
