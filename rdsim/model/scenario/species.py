"""Check the ``[species]`` tables, in either form: an equation, or a reaction and a diffusion."""

from typing import Any

import numpy as np

from rdsim.base.errors import InputError
from rdsim.model.expressions.operators import operators_in, when_uniform
from rdsim.model.scenario.conditions import read_conditions
from rdsim.model.scenario.model import Domain, Species
from rdsim.model.scenario.splitting import (
    Parts,
    fluxes_and_source,
    whole_rate,
    with_diffusion_apart,
)
from rdsim.model.scenario.terms import Flux, Noise
from rdsim.model.scenario.values import (
    REMOTE,
    SPACE,
    STATE,
    Vocabulary,
    as_flag,
    as_table,
)
from rdsim_kernels.trees import Tree

_DIFFUSIVITY_RANGE = 1e50
_ROUND_OFF = 1e-12
_KEYS = ("reaction", "diffusion", "equation", "initial", "signed", "boundary")
_NOISE_KEYS = ("noise", "noise_length")


def read_species(
    entries: dict[str, Any], domain: Domain | None, volume: Tree, words: Vocabulary
) -> tuple[Species, ...]:
    names = list(entries)
    is_radial = bool(domain and domain.radial_power)
    stated = [_stated(name, entry, names, is_radial, words) for name, entry in entries.items()]
    split = with_diffusion_apart([(fluxes, source) for _, fluxes, source in stated], words.kinds_of)
    found = []
    for (name, entry), (rate, _, _), parts in zip(entries.items(), stated, split, strict=True):
        key = f"species.{name}"
        _check_diffusivities(name, entry, names, parts, words)
        _check_operators(rate, f"{key}.{_main_key(entry)}", domain, words)
        initial = entry.get("initial")
        if initial is not None:
            uses = (*SPACE, "time", "noise", "equilibrium")
            initial = words.tree(initial, f"{key}.initial", uses)
        found.append(
            Species(
                name=name,
                reaction=when_uniform(parts.source, volume),
                diffusion=parts.diffusion,
                initial=initial,
                signed=as_flag(entry.get("signed", False), f"{key}.signed"),
                boundary=read_conditions(
                    entry.get("boundary", {}), f"{key}.boundary", names.index(name), domain, words
                ),
                rate=rate,
                source=parts.source,
                fluxes=parts.fluxes,
                noise=_noise(entry, key, words),
            )
        )
    is_equation = any("equation" in entry for entry in entries.values())
    _check_matrix(split, "species.equation" if is_equation else "species.diffusion", words)
    return tuple(found)


def _main_key(entry: dict[str, Any]) -> str:
    return "equation" if "equation" in entry else "reaction"


def _stated(
    name: str, entry: Any, names: list[str], is_radial: bool, words: Vocabulary
) -> tuple[Tree, list[Flux], Tree]:
    """Return the whole rate, its terms in divergence form, and the rest."""
    key = f"species.{name}"
    as_table(entry, key, (*_KEYS, *_NOISE_KEYS))
    if "equation" in entry:
        for other in entry.keys() & {"reaction", "diffusion"}:
            raise InputError(
                f"{key}.{other}: {key}.equation is the whole right-hand side, and replaces "
                "reaction and diffusion. Write this term into it, or give those two instead."
            )
        rate = words.tree(entry["equation"], f"{key}.equation", (*STATE, *REMOTE, "derivatives"))
        return rate, *fluxes_and_source(rate, words.axes, is_radial, words.kinds_of)
    if "reaction" not in entry:
        raise InputError(
            f'{key}.reaction is missing. Write reaction = "0" for pure diffusion, or give the '
            "whole right-hand side as equation."
        )
    reaction = words.tree(entry["reaction"], f"{key}.reaction", (*STATE, *REMOTE))
    fluxes = [
        Flux(words.tree(value, its_key, (*STATE, *REMOTE)), ("species", names.index(of)))
        for of, (value, its_key) in _diffusivities(name, entry, names).items()
    ]
    return whole_rate(reaction, fluxes, words.kinds_of), fluxes, reaction


def _diffusivities(
    name: str, entry: dict[str, Any], names: list[str]
) -> dict[str, tuple[Any, str]]:
    """Return each diffusivity, with its key, by the species whose gradient it multiplies."""
    value, key = entry.get("diffusion", 0), f"species.{name}.diffusion"
    if isinstance(value, dict) and "file" not in value:
        return {of: (v, f"{key}.{of}") for of, v in as_table(value, key, names).items()}
    return {name: (value, key)}


def _check_diffusivities(
    name: str, entry: dict[str, Any], names: list[str], parts: Parts, words: Vocabulary
) -> None:
    for column, tree in parts.diffusion.items():
        if "equation" in entry:
            key, source = f"species.{name}.equation", f"the factor of Δ{names[column]} is "
        else:
            given, key = _diffusivities(name, entry, names)[names[column]]
            source = f"'{given}' is " if isinstance(given, str) else "got "
        constant = words.constant(tree)
        if names[column] == name and constant is not None and constant < 0:
            raise InputError(
                f"{key}: {source}{constant:g}, a negative diffusivity, which makes the "
                "problem ill-posed. Give zero or more."
            )
        if constant and not 1 / _DIFFUSIVITY_RANGE <= abs(constant) <= _DIFFUSIVITY_RANGE:
            raise InputError(
                f"{key}: got {constant:g}, but a diffusivity that is not zero must lie "
                f"between {1 / _DIFFUSIVITY_RANGE:g} and {_DIFFUSIVITY_RANGE:g}. Change the units."
            )


def _check_matrix(split: list[Parts], key: str, words: Vocabulary) -> None:
    if not any(parts.diffusion.keys() - {i} for i, parts in enumerate(split)):
        return
    matrix = np.zeros((len(split),) * 2)
    for row, parts in enumerate(split):
        for column, tree in parts.diffusion.items():
            matrix[row, column] = words.constant(tree)
    negligible = _ROUND_OFF * np.abs(matrix).max()
    for value in np.linalg.eigvals(matrix):
        if value.real < -negligible or (value.real <= negligible < abs(value.imag)):
            raise InputError(
                f"{key}: the matrix {matrix.tolist()} has the eigenvalue {value:.4g}, "
                "so short waves are not damped and the problem is ill-posed. Reduce the cross "
                "terms until every eigenvalue has a positive real part."
            )


def _check_operators(rate: Tree, key: str, domain: Domain | None, words: Vocabulary) -> None:
    if domain is None and operators_in(rate, ("integral",)):
        raise InputError(
            f"{key}: integral(...) depends on the size of the habitat. Give domain.size, or use "
            "mean(...)."
        )
    for _, _, tau in operators_in(rate, ("delay",)):
        if (value := words.constant(tau) or 0.0) < 0:
            raise InputError(
                f"{key}: a delay is {value:g}{words.given(tau)}, which would read the future. "
                "Give zero or more."
            )


def _noise(entry: dict[str, Any], key: str, words: Vocabulary) -> Noise | None:
    if "noise" not in entry:
        if "noise_length" in entry:
            raise InputError(
                f'{key}.noise_length: there is no noise to correlate. Add noise = "sigma*u", or '
                "remove this key."
            )
        return None
    factor = words.tree(entry["noise"], f"{key}.noise", STATE)
    given = entry.get("noise_length")
    length = None if given is None else words.positive(given, f"{key}.noise_length")
    # Strength zero is how --set and a sweep turn the noise off.
    return None if words.vanishes(factor) else Noise(factor, length)
