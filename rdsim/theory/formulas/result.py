"""The formulas that passed their checks, and the reasons for those that are missing."""

import copy
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from rdsim.base.errors import InputError
from rdsim.base.presenting import Block, Presentable
from rdsim.theory.analysis.theory import Theory
from rdsim.theory.analysis.writing import written
from rdsim.theory.formulas.checks import Checks
from rdsim.theory.formulas.derivation import derive_within
from rdsim.theory.formulas.document import document
from rdsim.theory.formulas.printing import tex_number
from rdsim.theory.formulas.symbols import Part

_KEYS = (
    "equilibria",
    "general_jacobian",
    "jacobian",
    "trace",
    "determinant",
    "characteristic",
    "band",
    "turing_conditions",
    "critical_delay",
    "thresholds",
)
_LISTS = ("equilibria", "thresholds")
_WHY_LEFT_OUT = {
    "band": "The band has no formula, because there is now no band of purely stationary waves.",
    "critical_delay": "The critical delay has no formula, because at these values the delay is "
    "zero, or no wave that was tried has an imaginary root for any delay.",
    "equilibria": "Equations for further equilibria are left out, because they have no solution "
    "at these values at which they could be checked.",
    "thresholds": None,  # most roots of a condition are no bifurcation of a stable state
}


def find_formulas(theory: Theory, seconds: float) -> "Formulas":
    """Derive the formulas in at most so many seconds, and check them."""
    reference = theory.reference
    if reason := theory.scenario.kind.why_no_equilibria:
        return Formulas(theory, [Part("note", f"There are no formulas, because {reason}.")])
    is_smooth = reference is not None and reference.jacobian is not None
    has_waves = reference is not None and reference.dispersion is not None
    state = reference.state if reference and is_smooth else None
    parts = derive_within((theory.scenario, state, has_waves), seconds)
    subjects = [part.content for part in parts if part.name == "subject"]
    reasons = []
    if subjects[-1:] != [None]:
        reasons.append(
            f"SymPy reached its limit of {seconds:g} s at the {(subjects or ['start'])[-1]}, so "
            "the formulas from there on are missing. Raise --time-limit, or simplify the model."
        )
    if not is_smooth:
        cause = "the kinetics are not smooth there" if reference else "there is none"
        reasons.append(f"There are no formulas at the reference state, because {cause}.")
    elif not has_waves:
        cause = theory.scenario.kind.why_no_dispersion or "a term is not smooth at that state"
        reasons.append(f"There are no formulas for waves, because {cause}.")
    return Formulas(theory, [*parts, *(Part("note", reason) for reason in reasons)])


class Formulas(Presentable):
    """The linear theory as texts that a scenario file could hold, each checked in numbers.

    A species' name stands for its value at the equilibrium, which from `jacobian` on is the
    reference. What has no formula is None or an empty list, and `notes` gives the reason.

    Attributes:
        equilibria: For each family, the `state` by species, the `equations` that must vanish, their
            `roots` if they are one quadratic, the rate of `invasion` of each absent species, and
            the `values` of the states that it has now.
        general_jacobian: The rows of the Jacobian at any state.
        jacobian: Its rows at the reference.
        trace: That of the Jacobian.
        determinant: That of the Jacobian.
        characteristic: What vanishes at the growth rates of a wave.
        band: The edges k1² and k2² of the stationary waves that grow.
        turing_conditions: The four inequalities, for two species.
        critical_delay: For a root iω, the `equation` of ω, its greatest root `frequency`, and the
            `cosine` and `sine` of ω times the `delay`.
        thresholds: Each with its `kind`, `parameter`, `formula`, `value`, and `k2` or `frequency`.
        symbols: The names of the wavenumber, the growth rate and the like, by their meanings.
        notes: What has no formula, and why.
        tex: The model and the formulas as a LaTeX document.
    """

    general_jacobian = jacobian = trace = determinant = characteristic = None
    band = turing_conditions = critical_delay = None

    def __init__(self, theory: Theory, parts: Iterable[Part]) -> None:
        self.equilibria: list[dict[str, Any]] = []
        self.thresholds: list[dict[str, Any]] = []
        self.notes: list[str] = []
        checks, paragraphs = Checks(theory), dict[str, list[str]]()
        self.symbols = checks.symbols
        for name, content, tex in parts:
            if name == "symbols":
                self.symbols |= content
            elif name == "note":
                self._note(content)
            elif name in _KEYS and self._passes(checks, name, content := copy.copy(content)):
                setattr(self, name, [*self[name], content] if name in _LISTS else content)
                if name == "thresholds":
                    tex += f"which is ${tex_number(content['value'])}$ with the values above.\n\n"
                paragraphs.setdefault(name, []).append(tex)
        covered = [state for family in self.equilibria for state in family["values"]]
        if self["jacobian"] and not self.thresholds:
            self._note(
                "No Hopf or Turing threshold of the reference state was found in closed form. "
                "'rdsim bifurcate' finds them in numbers."
            )
        if missed := [written(e.state) for e in theory.equilibria if e.state not in covered]:
            self._note(f"No formula was found for the equilibrium {'; '.join(missed)}.")
        self.tex = document(theory, paragraphs, self.notes)

    def __getitem__(self, key: str) -> Any:
        return self.to_dict()[key]

    def to_dict(self) -> dict[str, Any]:
        """Return the entry `formulas` of `rdsim analyze --symbolic --json`."""
        return {key: getattr(self, key) for key in (*_KEYS, "symbols")}

    def _passes(self, checks: Checks, name: str, content: Any) -> bool:
        words = f"The formula for `{name}` is left out, because"
        try:
            with np.errstate(all="ignore"):
                if getattr(checks, name)(content):
                    return True
            self._note(
                _WHY_LEFT_OUT.get(name, f"{words} the numerical analysis does not confirm it.")
            )
        except InputError:
            words = "A threshold is left out, because" if name == "thresholds" else words
            self._note(f"{words} it is too long or too unusual for the parser.")
        return False

    def _note(self, text: str | None) -> None:
        if text and text not in self.notes:
            self.notes.append(text)

    def _blocks(self) -> Iterable[Block]:
        for number, family in enumerate(self.equilibria, 1):
            solved = [f"{name} = {text}" for name, text in family["state"].items() if name != text]
            free = [name for name, text in family["state"].items() if name == text]
            lines = [
                *solved,
                *([f"{e} = 0" for e in family["equations"]] or [f"any {name}" for name in free]),
                *(f"{free[0]} = {root}" for root in family["roots"]),
                *(f"invasion rate of {u}: {rate}" for u, rate in family["invasion"].items()),
            ]
            yield _paragraph(
                f"Equilibria {number} ({len(family['values'])} at these values)", lines
            )
        rows = enumerate(self["jacobian"] or (), 1)
        lines = [f"J[{i}, {j}] = {text}" for i, row in rows for j, text in enumerate(row, 1)]
        named = (("tr J", self["trace"]), ("det J", self["determinant"]))
        lines += [f"{name} = {text}" for name, text in named if text]
        legend = ", ".join(
            f"{name} the {meaning}"
            for meaning, name in self.symbols.items()
            if meaning != "frequency"
        )
        delay = self["critical_delay"] or {}
        angle = f"{self.symbols.get('frequency')}*({delay.get('delay')})"
        angle = re.sub(r"\((\w+)\)", r"\1", angle)
        for title, entries in (
            ("At the reference state", lines),
            (f"Waves, with {legend}", [f"{text} = 0" for text in [self["characteristic"]] if text]),
            ("The band", [f"k{i}² = {text}" for i, text in enumerate(self["band"] or (), 1)]),
            ("The Turing conditions", self["turing_conditions"]),
            (
                "The critical delay",
                delay
                and [
                    f"{delay['equation']} = 0",
                    f"cos({angle}) = {delay['cosine']}",
                    f"sin({angle}) = {delay['sine']}",
                ],
            ),
            (
                "Thresholds",
                [
                    f"{t['kind'].title()}: {t['parameter']} = {t['formula']} = {t['value']:.9g}"
                    for t in self.thresholds
                ],
            ),
        ):
            if entries:
                yield _paragraph(title, entries)
        yield from self.notes


def _paragraph(title: str, lines: Iterable[str]) -> str:
    return "\n  ".join([f"{title}:", *lines])
