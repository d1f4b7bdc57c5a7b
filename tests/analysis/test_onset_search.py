"""The shortcuts of the search for onsets, against the dispersion relation and the plain roots."""

import numpy as np
import pytest
from pytest import approx

from rdsim import Dispersion
from rdsim.theory.analysis.delay_roots import growth_bound, rightmost_roots
from rdsim.theory.analysis.onset_search import OnsetSearch
from rdsim.theory.analysis.stability import determinants, eigenvalues, spectrum
from rdsim.theory.analysis.turing import find_onset, plain_family

COUNT = 300


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("unit", [1, 1j])
def test_small_matrices_agree_with_numpy(size, unit):
    real, other = np.random.default_rng(size).normal(size=(2, COUNT, size, size))
    matrices = real + unit * other
    gaps = eigenvalues(matrices)[..., None] - np.linalg.eigvals(matrices)[:, None]
    assert max(np.abs(gaps).min(axis=axis).max() for axis in (1, 2)) < 1e-12
    assert determinants(matrices) == approx(np.linalg.det(matrices))


@pytest.mark.parametrize(("species", "count"), [(1, 1), (2, 1), (3, 1), (2, 2)])
def test_no_shortcut_misses_a_growing_root(species, count):
    random = np.random.default_rng(species)
    matrices = random.normal(size=(COUNT, 1 + count, species, species))
    matrices[:, 0] -= 1.5 * np.eye(species)
    delays = 10 ** random.uniform(-2, 0.7, (COUNT, count))
    roots, quick = (rightmost_roots(matrices, delays, 6, only) for only in (False, True))
    grows, bounds = roots.real > 0, growth_bound(matrices, delays)
    assert quick[grows] == approx(roots[grows])
    assert (bounds[grows[:, 0]] > 0).all() and (bounds < 0).sum() > COUNT / 10


@pytest.mark.parametrize("species", [2, 3, 4])
def test_summits_are_high_exactly_where_there_is_a_band(species):
    random, seen = np.random.default_rng(species), set()
    for _ in range(400):
        jacobian = random.normal(size=(species, species)) - 0.3 * np.eye(species)
        diffusion = np.diag(10 ** random.uniform(-3, 1, species))
        if spectrum(jacobian)[0].real < 0:
            family, search = plain_family(jacobian, diffusion[None]), OnsetSearch(1.0)
            grows = max(search.highest(kind, family).height[0] for kind in ("turing", "wave")) > 0
            assert grows == bool(Dispersion(jacobian, diffusion).bands)
            seen.add(grows)
    assert seen == {True, False}


def test_waves_set_in_where_their_summit_reaches_zero():
    jacobian = [[1.0, -2, -3], [2, -0.5, 0], [3, 0, -3]]
    onset = find_onset(Dispersion(jacobian, [1, 1, 100]))
    before, after = (Dispersion(jacobian, [1, 1, onset.diffusivity * f]) for f in (0.999, 1.001))
    assert (before.instability, after.instability, onset.oscillates) == ("none", "wave", True)
    assert after.band[0] < onset.k2 < after.band[1]
