"""The report of a fit."""

from rdsim.base.presenting import to_html
from rdsim.reports.description import product, scenario_facts
from rdsim.reports.page import picture, report, section
from rdsim.studies.fitting.diagnostics import listed
from rdsim.studies.fitting.result import Fit

_CAPTION = (
    "Points are data and lines the fitted model. The dark band holds the model 95 times in 100, "
    "and the pale band a new observation. Residuals should scatter evenly about zero. A profile "
    "shows how much worse the best fit is when one parameter is held at each value, and the 95% "
    "interval ends where it crosses the dashed line."
)


def fit_page(result: Fit, png: bytes) -> str:
    scenario, estimates = result.scenario, result.estimates
    values = listed([f"{name} = {each.value:.4g}" for name, each in estimates.items()])
    undetermined = [name for name, each in estimates.items() if not each.identifiable]
    judgement = "The data determine every parameter, and the residuals fit the error model."
    if undetermined:
        judgement = f"The data do not determine {listed(undetermined)}."
    elif result.warnings:
        judgement = "The data determine every parameter, but read these warnings first."
    facts = scenario_facts(scenario)
    if cells := result.discretisation["cells"]:
        facts["Grid"] = f"{product(cells)} cells at the finest"
    facts["Method"] = f"maximum likelihood, with derivatives by {result.gradients}"
    return report(
        f"Fit of {scenario.name}",
        scenario,
        ran=[result.describe()],
        facts=facts,
        found=[f"The best fit has {values}."],
        trust=[judgement, *result.warnings, result.checks(), *result.notes],
        tone="caution" if undetermined or result.warnings else "good",
        sections=[
            section("Estimates", to_html([result.table()])),
            section("Data and model", picture(png, _CAPTION)),
            section("Measures of the fit", to_html(result.details())),
        ],
        varied={name: f"{each.value:.6g}, estimated" for name, each in estimates.items()},
    )
