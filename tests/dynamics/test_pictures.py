import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx

import rdsim
from dynamics.toy_models import epidemic, model
from rdsim.pictures.regions import spread

OUTBREAK = model(signed=False, S="-2*S*I", I="2*S*I - I")


def holds_its_orbits(portrait):
    low, high = np.transpose(list(portrait.window.values()))
    return all(((low <= o.states.T) & (high >= o.states.T)).all() for o in portrait.orbits)


@pytest.mark.parametrize("infected", [1e-2, 1e-8])
def test_the_window_holds_an_outbreak(infected):
    portrait = rdsim.phase(OUTBREAK, [(1, infected)])
    peak = infected + 0.5 - np.log(2) / 2
    assert portrait.orbits[0].states[1].max() == approx(peak, rel=1e-3)
    assert portrait.orbits[0].states[1, -1] < 0.01 * peak
    assert peak < portrait.plot().axes[0].get_ylim()[1] < 1.2 * peak


@pytest.mark.parametrize(
    ("scenario", "starts"),
    [
        (model(signed=False, S="1e-4*(1 - S) - 2*S*I", I="2*S*I - I"), []),
        (model(x="100*y - x", y="-y"), [(0, -1)]),
        (epidemic("SIR"), [(1, 1e-5, 0)]),
        ("malthus", []),
    ],
)
def test_the_window_holds_orbits_that_go_far(scenario, starts):
    assert holds_its_orbits(rdsim.phase(scenario, starts))


def test_a_blow_up_leaves_the_window_with_a_note():
    portrait = rdsim.phase(model(x="x^2 - x", y="-y"), [(2, 1)], until=5)
    assert portrait.window["x"][1] < 3
    assert "does not hold" in portrait.notes[-1]


def test_a_given_window_is_kept():
    window = rdsim.phase(OUTBREAK, [(1, 0.01)], window={"S": (0.4, 0.6)}).to_dict()["window"]
    assert window["S"] == [0.4, 0.6]
    assert window["I"][1] > 0.163


def test_a_portrait_in_the_users_axes():
    figure = Figure()
    flat, solid = figure.add_subplot(121), figure.add_subplot(122, projection="3d")
    plane, space = rdsim.phase(OUTBREAK), rdsim.phase(epidemic("SIR"), [(1, 0.1, 0)])
    assert plane.plot(flat) is space.plot(ax=solid) is figure
    assert (flat.get_ylabel(), solid.get_zlabel(), len(figure.axes)) == ("$I$", "$R$", 2)
    for portrait, axes in ((plane, solid), (space, flat), (plane, figure)):
        with pytest.raises(rdsim.InputError, match="ax: "):
            portrait.plot(axes)


def test_a_diagram_in_the_users_axes():
    figure = Figure()
    left, middle, right = figure.subplots(1, 3)
    one = rdsim.bifurcate(model({"m": 0}, x="m - x^2"), {"m": (-1, 1)})
    two = rdsim.bifurcate(epidemic("SIR", S=1, I=0.01), {"b": (0, 1)}, cycles=False)
    plane = rdsim.bifurcate(model({"a": 0, "b": 0}, x="a + b - x^2"), {"a": (-1, 1), "b": (0, 1)})
    assert one.plot(left) is two.plot(middle, species="S") is plane.plot(right) is figure
    assert [axes.get_ylabel() for axes in figure.axes] == ["$x$", "$S$", "$b$"]
    assert all(axes.lines for axes in figure.axes)
    with pytest.raises(rdsim.InputError, match="a panel for each of S, I, R"):
        two.plot(left)
    for diagram in (two, plane):
        with pytest.raises(rdsim.InputError, match="species: "):
            diagram.plot(species="w")


def test_each_region_is_named_where_it_lies():
    """The Hopf line of the Brusselator is b = 1 + a², and its Turing line b = (1 + a/4)²."""
    table = model({"a": 2, "b": 2}, u="a - (b + 1)*u + u^2*v", v="b*u - u^2*v")
    table["species"]["u"]["diffusion"], table["species"]["v"]["diffusion"] = 1, 16
    (axes,) = rdsim.bifurcate(table, {"a": (1, 3), "b": (1, 7)}).plot().axes
    places = {text.get_text(): text.get_position() for text in axes.texts}
    assert places.keys() == {"stable", "Turing", "Turing–Hopf", "unstable"}
    a, b = places.pop("unstable")
    assert b > (1 + a) ** 2  # where the focus has become a node
    for name, (a, b) in places.items():
        assert (b > (1 + a / 4) ** 2, b > 1 + a**2) == ("Turing" in name, "Hopf" in name)


def test_shades_end_at_the_curves_and_no_untested_sliver_is_called_stable():
    rows, columns = np.indices((200, 200))
    walls = (abs(rows - columns - 7) < 2) | (columns == 42) | (columns == 46)
    centres = np.arange(10, 200, 20)
    lattice = (centres[:, None] - centres > 7).astype(int)
    owners = spread(lattice, walls, is_stable=np.array([True, False]))
    clear, sliver = abs(rows - columns - 7) > 2, (columns >= 42) & (columns <= 46)
    assert (owners == (rows - columns > 7))[clear & ~sliver].all()
    assert owners[5, 44] == -1
