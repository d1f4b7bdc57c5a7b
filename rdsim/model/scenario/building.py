"""Check a merged table key by key and turn it into a Scenario."""

import functools
import itertools
import math
from typing import Any

from rdsim.base.errors import InputError
from rdsim.model.event_times import SAME_TIME
from rdsim.model.expressions.linear import ONE, ZERO, plus, times
from rdsim.model.expressions.tokens import is_name
from rdsim.model.radial_kernels import radial_kernel
from rdsim.model.scenario.events import read_events
from rdsim.model.scenario.ground import Ground
from rdsim.model.scenario.kernel_edges import EDGES
from rdsim.model.scenario.model import AXES, GEOMETRIES, UNIT_AREAS, Domain, Scenario, Site, Time
from rdsim.model.scenario.observables import read_observables
from rdsim.model.scenario.settings import read_solver
from rdsim.model.scenario.species import read_species
from rdsim.model.scenario.values import SPACE, Vocabulary, as_choice, as_flag, as_table, as_text
from rdsim_kernels.trees import Tree, number

_DEFAULT_FRAMES = 100
MAX_SPECIES = 32
MAX_PARAMETERS = 500
MAX_KERNELS = 32
MAX_FRAMES = 100_000
MAX_CELLS = 2**30

_TOP_KEYS = ("name", "description", "extends", "format_version", "equilibrium", "species")
_TABLES = ("parameters", "kernels", "events", "observables", "meanings", "domain", "time", "solver")
_DOMAIN_KEYS = ("size", "origin", "geometry", "cells", "boundary", "mask", "unit", "crs", "bounds")


def build(table: dict[str, Any], as_written: bool = False) -> Scenario:
    """``as_written`` leaves the origin and the start out of x and t, for showing the formulas."""
    as_table(table, "", (*_TOP_KEYS, *_TABLES))
    if "extends" in table or "format_version" in table:
        raise InputError("extends and format_version cannot be overridden. Set them in a file.")
    entries = as_table(table.get("species", {}), "species")
    parameters = as_table(table.get("parameters", {}), "parameters")
    kernels = as_table(table.get("kernels", {}), "kernels")
    _check_names(entries, parameters, kernels)
    names = list(entries)
    domain_table = as_table(table.get("domain", {}), "domain", _DOMAIN_KEYS)
    ground = Ground.of(table)
    if ground.size:
        domain_table = {"size": list(ground.size), **domain_table}
    size = domain_table.get("size")
    axes = len(AXES) if size is None else len(size) if isinstance(size, list) else 1
    words, site = Vocabulary(names, parameters, axes, None, kernels), None
    if size is not None and 1 <= axes <= len(AXES):
        lengths = tuple(words.positive(n, "domain.size") for n in _per_axis(size, "size", axes))
        if any(ground.origin(lengths)):
            domain_table = {"origin": list(ground.origin(lengths)), **domain_table}
        if ground.is_lost_in_copies:
            table = table | {"domain": domain_table}
        lows = _per_axis(domain_table.get("origin", 0), "origin", axes)
        ground = ground.settled(tuple(words.real(low, "domain.origin") for low in lows), lengths)
        site = ground.site
    if not as_written:
        offsets = _offsets(domain_table, table.get("time"), words)
        words = Vocabulary(names, parameters, axes, site or Site(), kernels, offsets)
    domain = _domain(domain_table, words, ground) if "domain" in table or ground.size else None
    near = as_table(table.get("equilibrium", {}), "equilibrium", names)
    meanings = as_table(table.get("meanings", {}), "meanings", (*names, *parameters, *kernels))
    volume = _volume(domain_table, domain, words) if domain else ONE
    weights, kernel_edges = _kernels(kernels, domain.dimensions if domain else 1, words)
    time = _time(table["time"], words) if "time" in table else None
    return Scenario(
        name=_folder_name(table["name"]),
        description=as_text(table.get("description", ""), "description"),
        species=read_species(entries, domain, volume, words),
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
        kernels=weights,
        kernel_edges=kernel_edges,
        events=read_events(table.get("events", []), names, time, words),
        observables=read_observables(table.get("observables", {}), names, domain, words),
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


def _kernels(
    table: dict[str, Any], dimension: int, words: Vocabulary
) -> tuple[dict[str, Tree], dict[str, str]]:
    """Return the weight of each kernel, and the ``edge`` of those that state one."""
    weights, edges = {}, {}
    values = {leaf[1]: value for leaf, value in words.values.items()}
    for name, weight in table.items():
        key = f"kernels.{name}"
        if isinstance(weight, dict):
            entry = as_table(weight, key, ("weight", "edge"))
            if "edge" in entry:
                edges[name] = as_choice(entry["edge"], f"{key}.edge", EDGES)
            if "weight" not in entry:
                raise InputError(f'{key}.weight is missing. Give one, as in weight = "exp(-r)".')
            weight, key = entry["weight"], f"{key}.weight"
        weights[name] = words.tree(weight, key, ("distance",))
        radial_kernel(name, weights[name], values, dimension)  # It must have an integral.
    return weights, edges


def _offsets(domain: dict[str, Any], time: Any, words: Vocabulary) -> dict[Tree, Tree]:
    """Return the trees of ``domain.origin`` and ``time.start``, by the leaf that each
    is added to.
    """
    origin = _per_axis(domain.get("origin", 0), "origin", words.axes)
    found: dict[Tree, Tree] = {
        ("coordinate", axis): words.tree(low, "domain.origin") for axis, low in enumerate(origin)
    }
    if isinstance(time, dict):
        found["time",] = words.tree(time.get("start", 0), "time.start")
    return {leaf: tree for leaf, tree in found.items() if tree != number(0)}


def _per_axis(value: Any, key: str, axes: int) -> list[Any]:
    entries = value if isinstance(value, list) else [value] * axes
    if len(entries) != axes:
        raise InputError(
            f"domain.{key}: got {len(entries)} entries, but domain.size has {axes}. "
            "Give one for each axis."
        )
    return entries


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
    cells = None
    if "cells" in table:
        counts = _per_axis(table["cells"], "cells", len(size))
        cells = tuple(words.whole(count, "domain.cells", 1, MAX_CELLS) for count in counts)
    kinds = _per_axis(table.get("boundary", "neumann"), "boundary", len(size))
    corner = _per_axis(table.get("origin", 0), "origin", len(size)) + [0] * (len(AXES) - len(size))
    mask = words.tree(table["mask"], "domain.mask", SPACE) if "mask" in table else None
    domain = Domain(
        size=tuple(words.positive(length, "domain.size") for length in size),
        cells=cells,
        periodic=tuple(
            as_choice(kind, "domain.boundary", ("neumann", "periodic")) == "periodic"
            for kind in kinds
        ),
        mask=ground.habitat(mask),
        georeference=ground.site.extent,
        origin=tuple(words.real(low, "domain.origin") for low in corner),
        geometry=as_choice(table.get("geometry", "cartesian"), "domain.geometry", GEOMETRIES),
        unit=ground.unit(table),
        site=ground.site,
    )
    if domain.radial_power:
        _check_radial(domain)
    return domain


def _check_radial(domain: Domain) -> None:
    radius = f"in {domain.geometry} geometry x is the radius"
    if len(domain.size) > 1:
        raise InputError(f"domain.size: {radius}, and there is no other axis. Give one length.")
    if domain.origin[0] < 0:
        raise InputError(f"domain.origin: {radius}, which cannot be negative. Give zero or more.")
    if domain.periodic[0]:
        raise InputError(f"domain.boundary: {radius}, which cannot be periodic. Leave this out.")
    if domain.mask is not None:
        raise InputError(
            f"domain.mask: {radius}, so the habitat is a shell. Give its inner radius as "
            "domain.origin and its thickness as domain.size, and maps with no missing data."
        )


def _volume(table: dict[str, Any], domain: Domain, words: Vocabulary) -> Tree:
    """``Domain.volume`` as a tree of the parameters."""
    size = table["size"] if isinstance(table["size"], list) else [table["size"]]
    lengths = [words.tree(length, "domain.size") for length in size]
    if not domain.radial_power:
        return functools.reduce(times, lengths, ONE)
    inner = words.tree(_per_axis(table.get("origin", 0), "origin", 1)[0], "domain.origin")
    power = number(domain.dimensions)
    ball = ("pow", plus(inner, lengths[0]), power)
    shell = ball if inner == ZERO else ("sub", ball, ("pow", inner, power))
    return times(number(UNIT_AREAS[domain.radial_power] / domain.dimensions), shell)


def _time(value: Any, words: Vocabulary) -> Time:
    table = as_table(value, "time", ("start", "end", "frames", "stop_when_stationary"))
    start = words.real(table.get("start", 0), "time.start")
    stop = as_flag(table.get("stop_when_stationary", False), "time.stop_when_stationary")
    frames = table.get("frames", _DEFAULT_FRAMES)
    listed = _frame_times(frames, start, words) if isinstance(frames, list) else []
    if "end" not in table and not listed:
        raise InputError("time.end is missing. Give the time to simulate to, as in end = 100.")
    end = words.real(table["end"], "time.end") if "end" in table else listed[-1]
    if end <= start:
        least = f"time.start = {start:g}, since both count on one clock" if start else "zero"
        raise InputError(f"time.end: got {end:g}. Give a number above {least}.")
    if not listed:
        return Time(end, words.whole(frames, "time.frames", 1, MAX_FRAMES), stop, start)
    if math.isclose(listed[-1] - start, end - start, rel_tol=SAME_TIME):
        listed.pop()
    elif listed[-1] > end:
        raise InputError(
            f"time.frames: {listed[-1]:g} is after time.end = {end:g}. Leave out that time, or "
            "give a later end."
        )
    return Time(end, len(listed) + 1, stop, start, (*listed, end))


def _frame_times(entries: list[Any], start: float, words: Vocabulary) -> list[float]:
    """Return the times after the start, in order and each once."""
    if len(entries) > MAX_FRAMES + 1:
        raise InputError(
            f"time.frames: {len(entries)} times are given and the limit is {MAX_FRAMES}. Use fewer."
        )
    times = sorted(words.real(entry, "time.frames") for entry in entries)
    if times and times[0] < start:
        raise InputError(
            f"time.frames: {times[0]:g} is before the start, which is at {start:g}. Give later "
            "times, or an earlier time.start."
        )
    pairs = itertools.pairwise([start, *times])
    later = [time for before, time in pairs if time - before > SAME_TIME * (time - start)]
    if not later:
        raise InputError(
            "time.frames: the list has no time after the start. Give times, as in frames = "
            "[1, 2, 5], or their number."
        )
    return later
