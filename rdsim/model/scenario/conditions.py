"""Check a species' boundary conditions."""

from typing import Any

from rdsim.base.errors import InputError
from rdsim.model.expressions.linear import ZERO, minus, plus, times
from rdsim.model.scenario.model import SHORE, SIDES, Condition, Domain
from rdsim.model.scenario.values import Vocabulary, as_flag, as_table

_MAY_USE = ("coordinate", "time", "equilibrium", "species")


def read_conditions(
    value: Any, key: str, species: int, domain: Domain | None, words: Vocabulary
) -> dict[str, Condition]:
    periodic = domain.periodic if domain else (False,) * len(SIDES)
    wraps = {side: wrap for pair, wrap in zip(SIDES, periodic, strict=False) for side in pair}
    wraps[SHORE] = False
    if not isinstance(value, dict):
        raise InputError(
            f"{key}: got {value!r}. Write it by side, as in {{ left = {{ value = 0 }} }}; "
            '"periodic" belongs in domain.boundary.'
        )
    conditions = {}
    for side, entry in as_table(value, key, wraps).items():
        side_key = f"{key}.{side}"
        if side == SHORE and domain and domain.mask is None:
            raise InputError(
                f"{side_key}: the domain has no mask, and so no shore. Give domain.mask, or name "
                "the sides, as in { left = { value = 0 } }."
            )
        if wraps[side]:
            raise InputError(
                f"{side_key}: the domain is periodic along this axis, so it has no such side. "
                "Remove the condition or change domain.boundary."
            )
        if isinstance(entry, dict):
            as_table(entry, side_key, ("value", "flux", "transfer", "outflow"))
            if as_flag(entry.get("outflow", False), f"{side_key}.outflow"):
                conditions[side] = _outflow(entry, side_key)
                continue
            if "outflow" in entry:
                entry = {k: v for k, v in entry.items() if k != "outflow"} or {"flux": 0}
        if not isinstance(entry, dict) or (len(entry) != 1 and "transfer" not in entry):
            raise InputError(
                f"{side_key}: got {entry!r}. Write {{ value = 1 }}, {{ flux = 0 }}, "
                "{ outflow = true } or, for a Robin condition, { transfer = 2, value = 1 }."
            )
        condition = _condition(entry, side_key, species, words)
        if (condition.flux, condition.transfer) != (ZERO, ZERO):
            conditions[side] = condition
    if domain and "left" in conditions and "left" not in domain.edges:
        raise InputError(
            f"{key}.left: in {domain.geometry} geometry x = 0 is the centre, which has no area. "
            "Leave this out, or give an inner radius as domain.origin."
        )
    return conditions


def _condition(entry: dict[str, Any], key: str, species: int, words: Vocabulary) -> Condition:
    value, flux, transfer = (
        words.tree(entry.get(part, 0), f"{key}.{part}", _MAY_USE)
        for part in ("value", "flux", "transfer")
    )
    if entry.keys() == {"value"}:
        if "species" in words.kinds_of(value):
            raise InputError(
                f"{key}.value: a value alone cannot depend on the species. Give a flux that does, "
                "or add a transfer, as in { transfer = 100, value = ... }."
            )
        return Condition(value, flux, None)
    whole = plus(flux, times(transfer, minus(value, ("species", species))))
    uses_species = "species" in words.kinds_of(value) | words.kinds_of(flux)
    if uses_species or words.kinds_of(transfer) - {"coordinate"}:
        return Condition(ZERO, whole, ZERO)
    return Condition(value, flux, transfer)


def _outflow(entry: dict[str, Any], key: str) -> Condition:
    if len(entry) > 1:
        raise InputError(
            f"{key}: outflow leaves both the density and the flux free. Give {{ outflow = true }} "
            "alone, or leave it out."
        )
    return Condition(ZERO, ZERO, ZERO, outflow=True)
