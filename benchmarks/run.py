"""Run the benchmarks, and write their figures to outputs/benchmarks.

    python benchmarks/run.py [SECTION ...]

Without a name, all are run. Nothing else should be using the machine.
"""

import importlib
import importlib.metadata
import os
import sys
from pathlib import Path

from rdsim import RdsimError
from rdsim.base.presenting import to_json
from rdsim_kernels.cpu.target import processor

_SECTIONS = {
    "races": ("race", "run"),
    "stencil": ("stencil", "run"),
    "variants": ("stencil", "run_variants"),
    "limits": ("stencil", "run_limits"),
    "processes": ("processes", "run"),
    "ranks": ("ranks", "run"),
    "release": ("release", "run"),
    "landscape": ("release", "run_landscape"),
    "ensemble": ("ensemble", "run"),
    "scaling": ("scaling", "run"),
    "choosing": ("choosing", "run"),
    "explorer": ("explorer", "run"),
    "diagrams": ("diagrams", "run"),
    "groebner": ("groebner", "run"),
    "storing": ("storing", "run"),
    "fitting": ("fitting", "run"),
    "noise": ("noise", "run"),
    "nonlocal": ("nonlocal_step", "run"),
    "sensitivity": ("sensitivity", "run"),
    "patterns": ("patterns", "run"),
}
_PACKAGES = {
    "rdsim",
    "numba",
    "numpy",
    "devito",
    "pystencils",
    "exponax",
    "jax",
    "diffrax",
    "optimistix",
    "py-pde",
}


def main(names: list[str]) -> None:
    if not set(names) <= _SECTIONS.keys():
        sys.exit(f"{__doc__}\nSections: {' '.join(_SECTIONS)}")
    folder = Path("outputs/benchmarks")
    folder.mkdir(parents=True, exist_ok=True)
    versions = {
        d.name: d.version for d in importlib.metadata.distributions() if d.name in _PACKAGES
    }
    machine = {"processor": processor()[0], "cores": os.cpu_count(), "versions": versions}
    for name in names or _SECTIONS:
        module, function = _SECTIONS[name]
        try:
            results = getattr(importlib.import_module(module), function)(folder)
        except RdsimError as error:
            sys.exit(f"error: {error}")
        (folder / f"{name}.json").write_text(to_json({"machine": machine, "results": results}))


if __name__ == "__main__":
    main(sys.argv[1:])
