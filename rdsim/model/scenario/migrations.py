"""Keep the meaning of scenario files that an earlier release wrote."""

import math
from pathlib import Path
from typing import Any

from rdsim.model.inputs.loaded import COPIES
from rdsim.model.inputs.placing import AS_THEY_ARE
from rdsim.model.scenario.datafiles import data_entries
from rdsim.model.scenario.text import decode

STAMP = "# Written by rdsim. Running this file repeats the run.\n"
DATA_STAMP = "# Its maps are reprojected, and its tables may have labels.\n"  # since release 0.3

_START_BYTES = 4 * len(STAMP + DATA_STAMP) + 4  # enough for the stamps in any encoding
_OLD_TEXT = (".csv", ".tsv", ".txt", ".dat")
_OLD_MAPS = (".asc", ".geotiff", ".npmap")
_OLD_OPTIONS = {"raw", "classes", "nodata", "band"}  # with which any picture was a map


def migrated(table: dict[str, Any], path: Path) -> dict[str, Any]:
    """Add to the scenario of a stored run the keys that keep it the model that it was."""
    with path.open("rb") as file:
        start = decode(file.read(_START_BYTES))
    if not start.startswith(STAMP):
        return table
    solver = table.get("solver", {})
    if isinstance(solver, dict) and "sampling" not in solver:  # release 0.1 had no other way
        table = table | {"solver": solver | {"sampling": "centres"}}
    if not start.startswith(STAMP + DATA_STAMP):
        _read_data_as_before(table)
    return table


def _read_data_as_before(table: dict[str, Any]) -> None:
    """Up to release 0.2 nothing was reprojected, all no-data was outside the habitat, and every
    number in a table was a value.
    """
    for key, entry in list(data_entries(table)):
        copy = Path(entry["file"])
        if copy.parent.name != COPIES:
            continue
        is_text = copy.suffix in _OLD_TEXT or copy.name == key
        is_table = is_text or copy.suffix in (".npy", ".npz", ".mat")
        if is_text:
            entry |= {"header": False, "row_names": False}
            entry.pop("variable", None)
        if copy.suffix in _OLD_MAPS and isinstance(table.setdefault("domain", {}), dict):
            table["domain"].setdefault("crs", AS_THEY_ARE)
        if copy.suffix == ".geotiff":
            entry.setdefault("raw", False)
        options = {name for name in _OLD_OPTIONS if entry.get(name, False) is not False}
        has_nan_class = any(value != value for value in entry.get("classes", {}).values())
        is_map = not is_table and (copy.suffix in _OLD_MAPS or options)
        if (is_map or "nodata" in options or has_nan_class) and key != "domain.mask":
            entry.setdefault("fill", math.nan)
