"""Check a merged table key by key and turn it into a Scenario."""

from typing import Any

from rdsim.base.errors import InputError
from rdsim.model.expressions.tokens import is_name
from rdsim.model.radial_kernels import radial_kernel
from rdsim.model.scenario.events import read_events
from rdsim.model.scenario.ground import Ground
from rdsim.model.scenario.model import AXES, Domain, Scenario, Time
from rdsim.model.scenario.settings import read_solver
from rdsim.model.scenario.species import read_species
from rdsim.model.scenario.values import SPACE, Vocabulary, as_choice, as_flag, as_table, as_text
from rdsim_kernels.trees import Tree

_DEFAULT_FRAMES = 100
MAX_SPECIES = 32
MAX_PARAMETERS = 500
MAX_KERNELS = 32
MAX_FRAMES = 100_000
MAX_CELLS = 2**30

_TOP_KEYS = ("name", "description", "extends", "format_version", "equilibrium", "species")
_TABLES = ("parameters", "kernels", "events", "meanings", "domain", "time", "solver")


def build(table: dict[str, Any]) -> Scenario:
    as_table(table, "", (*_TOP_KEYS, *_TABLES))
    if "extends" in table or "format_version" in table:
        raise InputError("extends and format_version cannot be overridden. Set them in a file.")
    entries = as_table(table.get("species", {}), "species")
    parameters = as_table(table.get("parameters", {}), "parameters")
    kernels = as_table(table.get("kernels", {}), "kernels")
    _check_names(entries, parameters, kernels)
    names = list(entries)
    domain_table = as_table(
        table.get("domain", {}), "domain", ("size", "cells", "boundary", "mask")
    )
    ground = Ground.of(table)
    if ground.size:
        domain_table = {"size": list(ground.size), **domain_table}
        if ground.extent is None:  # a run's copy of a DataArray does not keep the coordinates
            table = table | {"domain": domain_table}
    size = domain_table.get("size")
    axes = len(AXES) if size is None else len(size) if isinstance(size, list) else 1
    words = Vocabulary(names, parameters, axes, ground.extent, kernels)
    domain = _domain(domain_table, words, ground) if "domain" in table or ground.size else None
    near = as_table(table.get("equilibrium", {}), "equilibrium", names)
    meanings = as_table(table.get("meanings", {}), "meanings", (*names, *parameters, *kernels))
    lengths = size if isinstance(size, list) else [size] * (size is not None)
    sizes = [words.tree(length, "domain.size") for length in lengths]
    time = _time(table["time"], words) if "time" in table else None
    return Scenario(
        name=_folder_name(table["name"]),
        description=as_text(table.get("description", ""), "description"),
        species=read_species(entries, domain, sizes, words),
        parameters={
            n: words.values["parameter", n] for n in parameters if ("parameter", n) in words.values
        },
        domain=domain,
        time=time,
        solver=read_solver(table.get("solver", {}), words),
        equilibrium={name: words.real(v, f"equilibrium.{name}") for name, v in near.items()},
        meanings={name: as_text(text, f"meanings.{name}") for name, text in meanings.items()},
        definitions=words.definitions,
        table=table,
        kernels=_kernels(kernels, len(sizes) or 1, words),
        events=read_events(table.get("events", []), names, time, words),
    )


def _folder_name(value: Any) -> str:
    name = as_text(value, "name")
    if not name.strip(". ") or any(c in "/\\" or not c.isprintable() for c in name):
        raise InputError(f"name: {name!r} cannot name a folder. Use a plain word, without slashes.")
    return name


def _check_names(
    species: dict[str, Any], parameters: dict[str, Any], kernels: dict[str, Any]
) -> None:
    if not species:
        raise InputError('species: none is given. Add [species.u] with reaction = "...".')
    for key, names, most in (
        ("species", species, MAX_SPECIES),
        ("parameters", parameters, MAX_PARAMETERS),
        ("kernels", kernels, MAX_KERNELS),
    ):
        if len(names) > most:
            raise InputError(f"{key}: {len(names)} are given and the limit is {most}. Use fewer.")
        for name in names:
            if not is_name(name):
                raise InputError(
                    f"{key}: {name!r} cannot be used in an expression. "
                    "Use letters, digits and _, and start with a letter."
                )
    for name in species:
        if name in parameters:
            raise InputError(f"parameters.{name}: a species has this name too. Rename one.")
    for name in kernels:
        if name in species or name in parameters or name in ("pi", "t", "noise", *AXES):
            raise InputError(f"kernels.{name}: this name already has a value. Rename the kernel.")


def _kernels(table: dict[str, Any], dimension: int, words: Vocabulary) -> dict[str, Tree]:
    trees = {name: words.tree(v, f"kernels.{name}", ("distance",)) for name, v in table.items()}
    for name, tree in trees.items():  # each must have an integral to be scaled by
        radial_kernel(name, tree, {leaf[1]: v for leaf, v in words.values.items()}, dimension)
    return trees


def _domain(table: dict[str, Any], words: Vocabulary, ground: Ground) -> Domain:
    size = table.get("size", [])
    size = size if isinstance(size, list) else [size]
    if "size" not in table:
        raise InputError(
            "domain.size is missing, and no map with a cell size gives it. Give one, two or three "
            "lengths, as in size = [50, 50]."
        )
    if not 1 <= len(size) <= len(AXES):
        raise InputError(
            f"domain.size: got {len(size)} lengths. Give one, two or three, as in size = [50, 50]."
        )

    def per_axis(key: str, value: Any) -> list[Any]:
        entries = value if isinstance(value, list) else [value] * len(size)
        if len(entries) != len(size):
            raise InputError(
                f"domain.{key}: got {len(entries)} entries, but domain.size has {len(size)}. "
                "Give one for each axis."
            )
        return entries

    cells = None
    if "cells" in table:
        counts = per_axis("cells", table["cells"])
        cells = tuple(words.whole(count, "domain.cells", 1, MAX_CELLS) for count in counts)
    kinds = per_axis("boundary", table.get("boundary", "neumann"))
    mask = words.tree(table["mask"], "domain.mask", SPACE) if "mask" in table else None
    return Domain(
        size=tuple(words.positive(length, "domain.size") for length in size),
        cells=cells,
        periodic=tuple(
            as_choice(kind, "domain.boundary", ("neumann", "periodic")) == "periodic"
            for kind in kinds
        ),
        mask=ground.habitat(mask),
        georeference=ground.extent if len(size) == 2 else None,
    )


def _time(value: Any, words: Vocabulary) -> Time:
    table = as_table(value, "time", ("end", "frames", "stop_when_stationary"))
    if "end" not in table:
        raise InputError("time.end is missing. Give the time to simulate to, as in end = 100.")
    frames = words.whole(table.get("frames", _DEFAULT_FRAMES), "time.frames", 1, MAX_FRAMES)
    stop = as_flag(table.get("stop_when_stationary", False), "time.stop_when_stationary")
    return Time(words.positive(table["end"], "time.end"), frames, stop)
