import pytest

import rdsim


@pytest.fixture(scope="session")
def theory():
    """Analyses a built-in with some parameters changed."""
    return lambda name, **changes: rdsim.analyze(rdsim.load(name, **changes))


@pytest.fixture(scope="session")
def typed():
    """Analyses reactions as a user would type them, for species u, v, w, ..."""

    def analyse(*reactions, signed=False, diffusion=(), **tables):
        species = {
            name: {"reaction": reaction, "signed": signed}
            for name, reaction in zip("uvwpqrsn", reactions, strict=False)
        }
        for name, value in zip(species, diffusion, strict=False):
            species[name]["diffusion"] = value
        return rdsim.analyze({"species": species, **tables})

    return analyse
