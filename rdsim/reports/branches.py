"""The page of a diagram of branches. branches.js draws it, and the state that is clicked on."""

import base64
import json
from html import escape
from typing import Any

import numpy as np

from rdsim.base.presenting import to_html, to_json
from rdsim.model.grid import Grid
from rdsim.pictures.branches import branch_colour, measure_label
from rdsim.pictures.colours import LEVEL_OF_BYTE, colour_table, limits
from rdsim.reports.description import product, scenario_facts
from rdsim.reports.page import asset, report, section
from rdsim.simulation.transfer import interpolated
from rdsim.studies.branches import wording
from rdsim.studies.branches.records import State
from rdsim.studies.branches.result import STARTS, Branches, has_starts

_MOST_CELLS = (600, 64**2)  # of a state on the page, by the number of dimensions


def branches_page(result: Branches) -> str:
    scenario, measures = result.scenario, list(result.states[0].measures)
    name, (low, high) = result.parameter, result.range
    data = {
        "parameter": result.parameter,
        "range": result.range,
        "species": scenario.species_names,
        "branches": [branch_colour(branch) for branch in result.branches],
        "colours": colour_table("viridis")[list(LEVEL_OF_BYTE)],
        "starts": STARTS if has_starts(result) else None,
        "states": [_state(state) for state in result.states],
    }
    # Nothing in a script element may look like the start of a tag.
    text = json.dumps(json.loads(to_json(data)), separators=(",", ":")).replace("<", "\\u003c")
    options = "".join(
        f'<option value="{index}"{" selected" * (index == 2)}>{escape(words)}</option>'
        for index, words in enumerate(map(measure_label, measures))
    )
    viewer = f"""
<div class="columns"><div>
<div class="row"><label>Against {escape(result.parameter)}: <select id="measure">{options}</select>
</label><button id="whole">Reset</button></div>
<canvas id="diagram" tabindex="0" aria-label="The diagram" style="cursor: crosshair"></canvas>
<p class="lead">Click to see a state, step with the arrow keys, and drag a box to zoom.
Solid lines are stable states, and dashed lines unstable ones.
 ○ fold, ◇ branch point, △ Hopf point.</p>
</div><div><p id="caption" aria-live="polite"></p><div id="fields"></div>
<p><code id="command"></code></p></div></div>
<script id="data" type="application/json">{text}</script>"""
    facts = scenario_facts(scenario, varied := {name: f"varied from {low:g} to {high:g}"})
    finest = max(state.cells for state in result.states)
    facts = {label: facts[label] for label in ("Species", "Domain", "Boundaries")} | {
        "Start": wording.START[result.start]
        + (f" ({facts['Start']})" if result.start == "initial" else ""),
        "Grid": f"up to {product(finest)} cells",
        "Method": "numerical continuation, with stability from the eigenvalues of each state",
    }
    return report(
        f"Branches of {scenario.name}",
        scenario,
        ran=[wording.purpose(result)],
        facts=facts,
        found=wording.outcome(result),
        trust=wording.trust(result),
        tone="good" if wording.is_complete(result) else "caution",
        sections=[
            section("Bifurcation diagram", viewer),
            section("Branches and their special points", to_html(wording.tables(result))),
        ],
        varied=varied,
        script=asset("branches.js"),
    )


def _state(state: State) -> dict[str, Any]:
    own = Grid(state.size, state.cells, (False,) * len(state.cells))
    grid, fields = own.coarsened(_MOST_CELLS[len(own.cells) - 1]), []
    for field in state.fields.values():
        low, high = limits(float(np.nanmin(field)), float(np.nanmax(field)))
        shares = ((interpolated(field, own, grid, False) - low) / (high - low)).clip(0, 1)
        levels = np.nan_to_num(np.round(254 * shares), nan=255).astype(np.uint8)  # 255: no habitat
        fields.append(
            {"low": low, "high": high, "levels": base64.b64encode(levels.tobytes()).decode()}
        )
    names = ("value", "branch", "kind", "unstable", "is_counted", "growth", "frequency", "size")
    return {name: getattr(state, name) for name in names} | {
        "measures": [float(f"{value:.8g}") for value in state.measures.values()],
        "cells": grid.cells,
        "fields": fields,
    }
