"""Check a species' boundary conditions."""

from typing import Any

from rdsim.base.errors import InputError
from rdsim.model.scenario.model import SIDES, Condition, Domain
from rdsim.model.scenario.values import Vocabulary, as_flag, as_table
from rdsim_kernels.trees import number

SHORE = "shore"  # the edge of a mask, which takes a condition as a side does


def read_conditions(
    value: Any, key: str, domain: Domain | None, words: Vocabulary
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
        given, flux = (
            words.tree(
                entry.get(part, 0), f"{side_key}.{part}", ("coordinate", "time", "equilibrium")
            )
            for part in ("value", "flux")
        )
        transfer = words.tree(entry.get("transfer", 0), f"{side_key}.transfer", ("coordinate",))
        if entry.keys() == {"value"}:
            conditions[side] = Condition(given, flux, None)
        elif (flux, transfer) != (number(0), number(0)):
            conditions[side] = Condition(given, flux, transfer)
    return conditions


def _outflow(entry: dict[str, Any], key: str) -> Condition:
    if len(entry) > 1:
        raise InputError(
            f"{key}: outflow leaves both the density and the flux free. Give {{ outflow = true }} "
            "alone, or leave it out."
        )
    return Condition(number(0), number(0), number(0), outflow=True)
