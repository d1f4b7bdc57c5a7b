"""Derive a scenario's formulas with SymPy, the most wanted first.

SymPy cannot be interrupted, so this runs as a process of its own. It hands over each part as soon
as it has it, and ends when its time is up.
"""

import contextlib
import faulthandler
import io
import itertools
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Iterator

import numpy as np
import sympy

from rdsim.base.errors import RdsimError
from rdsim.model.scenario.model import Scenario
from rdsim.theory.formulas.elimination import NO_VALUE, Family, quadratic_roots, shortest
from rdsim.theory.formulas.stability import Stability
from rdsim.theory.formulas.symbols import Part, State, SymbolicModel

_PATIENCE = 3  # times the limit, which a busy machine may take by the clock


def derive_within(arguments: tuple[Scenario, State | None, bool], seconds: float) -> list[Part]:
    """Return the parts that `derive` yields in another process in so many CPU seconds."""
    # -P keeps modules in the user's working folder from standing in for the libraries.
    command = [sys.executable, "-P", "-c", f"import {__name__} as module; module._serve()"]
    request = pickle.dumps((arguments, seconds))
    process = subprocess.run(command, input=request, capture_output=True)
    stream, parts = io.BytesIO(process.stdout), []
    with contextlib.suppress(EOFError, pickle.UnpicklingError):
        while True:
            parts.append(pickle.load(stream))
    if process.returncode and b"Timeout (" not in process.stderr:
        cause = process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise RdsimError(f"Deriving the formulas failed: {cause or 'it was killed'}")
    return parts


def _serve() -> None:
    arguments, seconds = pickle.load(sys.stdin.buffer)
    end = time.process_time() + seconds

    def watch() -> None:
        while (left := end - time.process_time()) > 0:
            time.sleep(left)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
    # This needs no lock of Python's, which one long multiplication may hold.
    faulthandler.dump_traceback_later(_PATIENCE * seconds, exit=True)
    for part in derive(*arguments):
        pickle.dump(part, sys.stdout.buffer)
        sys.stdout.buffer.flush()


def derive(scenario: Scenario, reference: State | None, has_waves: bool) -> Iterator[Part]:
    """Yield the parts, however long they take. Each subject is announced before its own."""
    model = SymbolicModel(scenario, reference)
    at_rest = Stability(model)
    for subject, applies, parts in (
        ("general Jacobian", True, _general_jacobian(model)),
        ("Jacobian, trace and determinant", reference, at_rest.jacobian()),
        ("band", has_waves, at_rest.band()),
        ("equilibria", True, _equilibria(model)),
        ("characteristic equation", has_waves, at_rest.characteristic()),
        ("critical delay", has_waves, at_rest.delay()),
        ("Hopf thresholds", reference, at_rest.hopf_thresholds()),
        ("Turing thresholds", has_waves, at_rest.turing_thresholds()),
    ):
        yield Part("subject", subject)
        try:
            yield from parts if applies else ()
        except Exception as error:  # SymPy has no one kind of error for what it cannot do
            yield Part("note", f"SymPy could not work out the {subject}: {error!r}.")
    yield Part("subject", None)


def _general_jacobian(model: SymbolicModel) -> Iterator[Part]:
    matrix = model.general_jacobian.applyfunc(shortest)
    tex = "At any uniform state the Jacobian of the kinetics is\n"
    yield Part(
        "general_jacobian", model.text(matrix), tex + model.tex.display((r"\mathbf{J}", matrix))
    )


def _equilibria(model: SymbolicModel) -> Iterator[Part]:
    can_vanish = [u for u in model.species if u.is_positive]
    for count in range(len(can_vanish), -1, -1):
        for absent in itertools.combinations(can_vanish[::-1], count):
            yield from (_equilibrium(model, f) for f in model.families(absent[::-1]))


def _equilibrium(model: SymbolicModel, family: Family) -> Part:
    polynomial, tex = family.polynomial, model.tex
    is_quadratic = polynomial and polynomial.degree() == 2
    roots = quadratic_roots(polynomial) if is_quadratic else []
    roots = [root for root in roots if not root.xreplace(model.values).has(*NO_VALUE)]
    invasion = {}
    for i, u in enumerate(model.species):
        row = model.general_jacobian[i, :].xreplace(family.state)
        is_alone = all(entry == 0 for j, entry in enumerate(row) if j != i)
        if u.is_positive and family.state[u] == 0 and is_alone and not row.has(*NO_VALUE):
            invasion[u] = shortest(row[i])
    solved = [(u, value) for u, value in family.state.items() if u != value]
    inline = (rf"$\displaystyle {tex.doprint(u)} = {tex.doprint(value)}$" for u, value in solved)
    paragraph = ", ".join(inline) + (", " if family.unknowns else ".") * bool(solved)
    if unknowns := ", ".join(map(tex.doprint, family.unknowns)):
        paragraph += (
            f"with ${unknowns}$ such that\n" if family.equations else f"for any ${unknowns}$."
        )
    paragraph += "".join(tex.display((equation, "0")) for equation in family.equations)
    if roots:
        paragraph += "that is,\n" + "".join(tex.display((*family.unknowns, r)) for r in roots)
    for u, rate in invasion.items():
        paragraph += f" The invasion rate of ${tex.doprint(u)}$ is ${tex.doprint(rate)}$."
    content = {
        "state": {u.name: model.text(value) for u, value in family.state.items()},
        "equations": list(map(model.text, family.equations)),
        "roots": list(map(model.text, roots)),
        "invasion": {u.name: model.text(rate) for u, rate in invasion.items()},
        "example": _example(model, family),
    }
    return Part("equilibria", content, paragraph)


def _example(model: SymbolicModel, family: Family) -> dict[str, complex] | None:
    """Return a solution, which may be negative or complex, to check a family that has no state."""
    point = {u: sympy.sqrt(i + 2) for i, u in enumerate(family.unknowns)}
    if family.equations:
        terms = family.polynomial.all_coeffs() if family.polynomial else []
        roots = np.roots([complex(term.xreplace(model.values)) for term in terms])
        if not roots.size:
            return None
        point = {family.unknowns[0]: sympy.S(complex(roots[0]))}
    return {u.name: complex(v.xreplace(model.values | point)) for u, v in family.state.items()}
