"""What the figures draw, against closed forms for a law that is typed here."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxwave as jw
from jaxwave.plot import _structures, _style

matplotlib.use("agg")


def two_burgers(U, args):
    """The speeds are `a` and `b + 2`. On the triangle, `a` is always the slower."""
    return U**2 / 2 + jnp.array([0.0, 2.0]) * U


def triangle(U, args):
    return jnp.array([U[0], U[1], 1 - U[0] - U[1]])


SYSTEM = jw.System(two_burgers, domain=triangle, variables=("a", "rho"))
LEFT, MIDDLE, RIGHT = [0.2, 0.3], [0.6, 0.3], [0.6, 0.1]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def solution():
    return jw.solve(SYSTEM, LEFT, RIGHT)


def drawn(ax, label):
    return [line.get_xydata() for line in ax.lines if line.get_label() == label]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_matplotlib_is_imported_only_when_a_figure_is_asked_for():
    code = (
        "import sys, jaxwave as jw; assert 'matplotlib' not in sys.modules; jw.plot.profile; "
        "assert 'matplotlib' in sys.modules; assert not hasattr(jw, 'plots')"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_profile_has_an_exact_fan_and_a_vertical_shock(solution):
    settings = dict(matplotlib.rcParams)
    top, bottom = jw.plot.profile(solution)
    (fan,), (shock,) = drawn(top, "fan"), drawn(bottom, "shock")
    np.testing.assert_allclose(fan[:, 1], fan[:, 0], atol=1e-8)
    np.testing.assert_allclose(fan[[0, -1], 0], [0.2, 0.6])
    np.testing.assert_allclose(shock, [[2.2, 0.3], [2.2, 0.1]])
    assert shock[0, 0] == shock[1, 0]
    assert (top.get_ylabel(), bottom.get_ylabel()) == ("$a$", r"$\rho$")
    assert (top.get_xlabel(), bottom.get_xlabel()) == ("", "$x/t$")
    assert dict(matplotlib.rcParams) == settings


def test_profile_takes_axes_variables_and_a_simulation(solution):
    simulation = jw.simulate(SYSTEM, LEFT, RIGHT, cells=100, progress=False)
    ax = plt.subplots()[1]
    assert jw.plot.profile(solution, simulation, variables="rho", xi=(0, 3), ax=ax) is ax
    np.testing.assert_array_equal(drawn(ax, "simulation")[0][:, 1], simulation.states[:, 1])
    assert ax.get_xlim() == (0, 3)
    assert legend(ax) == ["fan", "shock", "simulation"]


def test_equal_states_draw_one_constant(solution):
    still = jw.solve(SYSTEM, LEFT, LEFT)
    assert [line.get_ydata()[0] for ax in jw.plot.profile(still) for line in ax.lines] == LEFT
    assert [text.get_text() for text in jw.plot.xt_diagram(still).texts] == ["$L$"]
    jw.plot.state_space(still).figure.canvas.draw()


def test_xt_diagram_has_rays_at_the_wave_speeds(solution):
    ax = jw.plot.xt_diagram(solution, t=2.0)
    np.testing.assert_allclose(drawn(ax, "shock"), [[[0, 0], [4.4, 2]]])
    np.testing.assert_allclose(np.array(drawn(ax, "fan"))[[0, -1], 1, 0], [0.4, 1.2])
    speeds = {text.get_text(): np.divide(*text.get_position()) for text in ax.texts}
    assert speeds["$L$"] < 0.2 and 0.6 < speeds["$A$"] < 2.2 < speeds["$R$"]


def test_three_phases_are_drawn_in_an_equilateral_triangle(solution):
    ax = jw.plot.state_space(solution)
    corners = jw.plot.position(ax, [[0, 0], [1, 0], [0, 1]])
    np.testing.assert_allclose(np.linalg.norm(corners - np.roll(corners, 1, axis=0), axis=1), 1)
    np.testing.assert_allclose(drawn(ax, "shock")[0], jw.plot.position(ax, [MIDDLE, RIGHT]))
    jw.plot.state_space(jw.loci.hugoniot(SYSTEM, LEFT), ax=ax)
    np.testing.assert_allclose(np.vstack(drawn(ax, "Lax 0"))[:, 1], 0.3 * np.sqrt(0.75))
    assert legend(ax) == ["fan", "shock", "Lax 0", "Lax 1", "reverse Lax 0", "reverse Lax 1"]
    with pytest.raises(ValueError, match="already show"):
        jw.plot.state_space(solution, ternary=False, ax=ax)


def test_square_axes_show_the_chosen_variables(solution):
    ax = jw.plot.state_space(solution, axes=("rho", "a"), ternary=False, points={"P": [0.1, 0.2]})
    np.testing.assert_allclose(drawn(ax, "shock")[0], [MIDDLE[::-1], RIGHT[::-1]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"$\rho$", "$a$")
    assert {text.get_text(): tuple(text.xy) for text in ax.texts}["$P$"] == (0.2, 0.1)
    ax = jw.plot.state_space(jw.models.icdow(), points={"P": [0.1, 0.2, 1]})
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$s$", "$y$")


@pytest.mark.parametrize("ternary", [False, True])
def test_a_zoom_leaves_nothing_outside_the_figure(solution, ternary):
    ax = jw.plot.state_space(solution, ternary=ternary)
    x, y = jw.plot.position(ax, MIDDLE)
    ax.set(xlim=(x - 0.01, x + 0.01), ylim=(y - 0.01, y + 0.01))
    ax.figure.canvas.draw()
    assert np.all(ax.figure.get_tightbbox().size < 1.1 * ax.figure.get_size_inches())


def test_speeds_along_a_wave_curve():
    curve = jw.wave_curve(SYSTEM, LEFT, 0)
    ax = jw.plot.wave_speeds(SYSTEM, curve)
    (fan,), (shock,) = drawn(ax, "fan"), drawn(ax, "shock")
    np.testing.assert_allclose(fan[:, 1], 0.2 + fan[:, 0], atol=1e-8)
    np.testing.assert_allclose(shock[:, 1], 0.2 + shock[:, 0] / 2, atol=1e-8)
    np.testing.assert_allclose(np.vstack(drawn(ax, r"$\lambda_{1}$"))[:, 1], 2.3)
    (fan,) = drawn(jw.plot.wave_speeds(SYSTEM, curve, against="a"), "fan")
    np.testing.assert_allclose(fan[:, 1], fan[:, 0], atol=1e-8)
    ax = jw.plot.state_space(SYSTEM, curve, ternary=False)
    np.testing.assert_allclose(drawn(ax, "fan curve")[0][[0, -1]], [LEFT, [0.7, 0.3]], atol=1e-8)


def test_structure_map_numbers_the_four_quadrants():
    ax = jw.plot.structure_map(
        SYSTEM, LEFT, bounds=([0.01, 0.11], [0.42, 0.52]), resolution=8, ternary=False
    )
    key = dict(label.split(":  ") for label in legend(ax))
    numbers = [text for text in ax.texts if text.get_text() in key]
    assert len(key) == len(numbers) == 4
    for text in numbers:
        slow, fast = np.where(np.greater(text.get_position(), LEFT), "R", "S")
        assert key[text.get_text()] == rf"${slow}_{{0}}\,{fast}_{{1}}$"


def test_refinement_finds_every_node_from_a_share_of_them():
    x, y = np.meshgrid(*[np.linspace(0, 1, 129)] * 2)
    inside = x + y <= 1
    truth = np.where(np.hypot(x - 0.3, y - 0.3) < 0.2, "disc", np.where(y > 0.7 * x, "up", "down"))
    asked = []
    names = _structures._refine(lambda c: asked.append(c.sum()) or list(truth[c]), inside)
    assert np.mean(names[inside] != truth[inside]) < 1e-3
    assert sum(asked) < 0.3 * inside.sum()


def test_every_kind_of_wave_has_its_own_colour_and_dashes():
    kinds = {kind.name for kind in (*jw.WaveKind, *jw.CurveKind)} - {"none"}
    styles = [_style.wave_style(kind, 1) for kind in kinds]
    assert len({s["color"] for s in styles}) == len({s["linestyle"] for s in styles}) == len(kinds)


def test_any_name_of_a_variable_can_be_drawn():
    system = jw.System(two_burgers, variables=("cost in $", "s_w"))
    ax = jw.plot.state_space(system, points={"a $ and a ^": LEFT, "U_12": RIGHT})
    ax.figure.canvas.draw()
    assert ax.get_ylabel() == "$s_{w}$"


def test_what_cannot_be_drawn_says_why(solution):
    failed = jw.solve(SYSTEM, LEFT, [0.9, 0.9], throw=False)
    batch = jax.tree.map(lambda x: jnp.stack([x, x]) if isinstance(x, jax.Array) else x, solution)
    for error, message, call in [
        (ValueError, "outside the domain", lambda: jw.plot.profile(failed)),
        (ValueError, "batch", lambda: jw.plot.xt_diagram(batch)),
        (TypeError, "jaxwave.solve", lambda: jw.plot.profile(SYSTEM)),
        (ValueError, "no variable 'p'", lambda: jw.plot.profile(solution, variables=["p"])),
        (ValueError, "lowest, highest", lambda: jw.plot.profile(solution, xi=(1, 0))),
        (ValueError, "3 axes", lambda: jw.plot.profile(solution, ax=plt.subplots(3)[1])),
        (ValueError, "positive time", lambda: jw.plot.xt_diagram(solution, t=0)),
        (TypeError, "Cannot draw a list", lambda: jw.plot.state_space([solution])),
        (ValueError, "2 entries", lambda: jw.plot.state_space(solution, points={"P": [1, 2, 3]})),
        (ValueError, "two variables", lambda: jw.plot.state_space(jw.models.traffic())),
        (ValueError, "no state space", lambda: jw.plot.position(plt.subplots()[1], LEFT)),
        (ValueError, "outside the domain", lambda: jw.plot.structure_map(SYSTEM, [0.9, 0.9])),
    ]:
        with pytest.raises(error, match=message):
            call()
