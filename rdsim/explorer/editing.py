"""Turn the page's text into a scenario, by the parser that files go through."""

import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from rdsim.base.errors import InputError
from rdsim.explorer.messages import as_one_of, as_string
from rdsim.model.scenario.datafiles import data_entries, is_data
from rdsim.model.scenario.loading import builtin_names, load
from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.text import read_toml
from rdsim_kernels.trees import leaves

_NAMED_BY_USER = (("parameters",), ("species",), ("meanings",), ("equilibrium",), ("kernels",))


def formulas(model: Scenario) -> dict[str, str]:
    """Return the text of each formula that the page offers for editing, by its dotted key."""
    found: dict[str, Any] = {}
    for name, entry in model.table["species"].items():
        diffusion = entry.get("diffusion", 0)
        is_row = isinstance(diffusion, dict) and not is_data(diffusion)
        row = {f"diffusion.{of}": d for of, d in diffusion.items()} if is_row else {}
        parts = {"reaction": entry.get("reaction", 0), **(row or {"diffusion": diffusion})}
        parts = {"equation": entry["equation"]} if "equation" in entry else parts
        parts |= {key: entry[key] for key in ("noise", "noise_length", "initial") if key in entry}
        found |= {f"species.{name}.{part}": value for part, value in parts.items()}
    for name, entry in model.table.get("kernels", {}).items():
        found[f"kernels.{name}"] = entry
        if isinstance(entry, dict):
            found |= {f"kernels.{name}.{key}": text for key, text in entry.items()}
    for index, event in enumerate(model.table.get("events", ())):
        found |= {f"events.{index}.{key}": event[key] for key in ("at", "every") if key in event}
        found |= {f"events.{index}.set.{name}": text for name, text in event["set"].items()}
    for name, tree in model.definitions.items():
        if leaves(tree):
            found[f"parameters.{name}"] = model.table["parameters"][name]
    return {key: str(value) for key, value in found.items() if not isinstance(value, dict | list)}


def with_formulas(model: Scenario, texts: Any, addition: Any = "") -> Scenario:
    """``texts`` are by key, and ``addition`` is empty or declares parameters: "k = 1; h = 2"."""
    if not isinstance(texts, dict):
        raise InputError("formulas: give the text of each by its key.")
    present = formulas(model)
    changes = {as_one_of(k, "formulas", present): as_string(text, k) for k, text in texts.items()}
    parameters = dict(model.table.get("parameters", {}))
    for declaration in filter(str.strip, as_string(addition, "parameters").split(";")):
        name, equals, text = (part.strip() for part in declaration.partition("="))
        if not equals:
            raise InputError("parameters: write a name and its value, as in k = 1; h = 0.5.")
        parameters[name] = text
    declared = load({**model.table, "parameters": parameters})
    return load(declared, **{key: text for key, text in changes.items() if text != present[key]})


def from_text(text: Any, first: Scenario) -> Scenario:
    """Return a whole scenario, which may name no file but those that the ``first`` one has."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "scenario.toml"
        path.write_text(as_string(text, "scenario"), encoding="utf-8")
        try:
            table = read_toml(path)
        except InputError as error:
            raise InputError(str(error).replace(str(path), "scenario")) from None
    if "extends" in table and table["extends"] not in builtin_names():
        raise InputError("extends: the page can name no file. Give the name of a built-in.")
    # An array goes by its printed form, and a variable may be a path within a store.
    known = [
        (str(entry["file"]), entry.get("variable"), entry["file"])
        for _, entry in data_entries(first.table)
    ]
    for key, entry in _file_entries(table):
        same = [own for *name, own in known if name == [entry["file"], entry.get("variable")]]
        if not same:
            raise InputError(
                f"{key}: the page can name no file but those that the scenario had. Put it in a "
                "scenario file, and start the explorer with that."
            )
        entry["file"] = same[0]
    return load(table)


def _file_entries(table: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield every table with the key ``file``, also where a scenario could not use one."""
    pending: list[tuple[tuple[str, ...], Any]] = [((), table)]
    while pending:
        key, value = pending.pop()
        if isinstance(value, dict):
            is_named = key in _NAMED_BY_USER or (key[::2] == ("events", "set") and len(key) == 3)
            if "file" in value and not is_named:
                yield ".".join(key) or "file", value
            pending += [((*key, name), entry) for name, entry in value.items()]
        elif isinstance(value, list):
            pending += [((*key, str(index)), entry) for index, entry in enumerate(value)]
