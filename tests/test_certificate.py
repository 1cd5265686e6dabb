"""The certificate passes right answers, and each check catches an answer damaged in its way.

The answers are written out by hand or taken from `solve`, and go to the certificate directly.
"""

import ast
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import laws
import numpy as np
import pytest
from scipy.optimize import fsolve

import jaxwave as jw
from benchmarks.audit.subjects import typed_system
from jaxwave._certificate.answer import Answer
from jaxwave._certificate.certify import certify
from jaxwave._certificate.record import CHECKS, LIMIT
from jaxwave._characteristics.pencil import Law
from jaxwave._kernel import kernel
from jaxwave._riemann.conclusion import answer_of
from jaxwave._riemann.profile import Fans

FAN, SHOCK, CONTACT = jw.WaveKind.fan, jw.WaveKind.shock, jw.WaveKind.contact
MOBILITIES = np.array([1, 0.5, 2.5])
PAPER = [0.3389, 0.5906], [0.0794, 0.8581]
CUBIC, BURGERS = np.array([0.0, 0, 1]), np.array([0, 0.5, 0])
ROOM = 4


class Straight(NamedTuple):
    """Fans that run along their chords."""

    ends: jax.Array
    counts: jax.Array

    def extent(self, row):
        return self.counts[row], jnp.asarray(False)

    def knot(self, row, k):
        return self.ends[row, k]

    def between(self, row, k, known, t):
        return self.ends[row, 0] + t * (self.ends[row, 1] - self.ends[row, 0])

    def tail(self, side, xi):
        return jnp.full_like(self.ends[0, 0], jnp.nan)

    def tail_edge(self, side):
        return jnp.asarray(jnp.nan)


@eqx.filter_jit
def _certificate(law, answer, paths):
    def run(law, answer, paths):
        fans = paths if isinstance(paths, Straight) else Fans(law, paths)
        return certify(law, answer, fans).certificate

    return kernel(run)(law, answer, paths)


def failures(law, answer, paths):
    found = _certificate(law, answer, paths)
    return {name for name in CHECKS if not getattr(found, name) <= LIMIT}


def by_hand(system, args, left, *waves, right=None):
    """Each wave is `(kind, right state, speed or both edges)`, and for a system its families."""
    rows = [*waves, *[waves[-1]] * (ROOM - len(waves))]
    states = np.array([np.atleast_1d(U) for U in (left, *(row[1] for row in rows))], float)
    kinds = np.array([int(row[0]) for row in rows])
    edges = np.array([np.broadcast_to(row[2], 2) for row in rows], float)
    families = np.array([np.broadcast_to(row[3] if row[3:] else 0, 2) for row in rows])
    table = jw.Waves(kinds, families.min(axis=1), states[:-1], states[1:], *edges.T)
    inward = 1e-13 * np.sign(np.diff(states, axis=0))
    sees = np.stack([states[:-1] + inward, states[1:] - inward], axis=1)
    data = np.stack([states[0], states[-1] if right is None else np.atleast_1d(right)])
    answer = Answer(
        data, table, np.asarray(len(waves)), sees, families, *map(np.asarray, (1.0, 1.0))
    )
    law = Law(system, np.asarray(args, float), np.ones(states.shape[1]))
    return failures(law, answer, Straight(sees, 2 * (kinds == FAN)))


def solved(system, left, right, args):
    solution = jw.solve(system, left, right, args)
    law, profile = solution._interior
    data = jnp.stack([solution.left, solution.right])
    return law, answer_of(profile.table, data, *jnp.ones(2)), profile


def changed(tree, where, index, change):
    return eqx.tree_at(where, tree, replace_fn=lambda x: x.at[index].add(change))


def test_the_certificate_imports_only_the_law_and_plain_numerics():
    package = Path(jw.__file__).parent
    reached, waiting = set(), list((package / "_certificate").glob("*.py"))
    while waiting:
        reached.add(file := waiting.pop())
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
                names = [getattr(node, "module", ""), *(alias.name for alias in node.names)]
                assert not any(name.startswith("jaxwave") for name in names), file
            elif isinstance(node, ast.ImportFrom):
                base = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                places = [base, *(base / alias.name for alias in node.names)]
                found = [p for x in places for p in (x.with_suffix(".py"), x / "__init__.py")]
                waiting += [p for p in found if p.is_file() and p not in reached]
    names = {file.relative_to(package).as_posix() for file in reached}
    assert {"_numerics/flow.py", "_characteristics/pencil.py"} <= names
    assert not [name for name in names if name.startswith(("_riemann", "_curves", "loci"))]
    assert "_numerics/march.py" not in names


def test_right_answers_pass():
    waves = (SHOCK, -0.5, 0.75), (FAN, -2, (0.75, 12))
    assert by_hand(laws.polynomial, CUBIC, 1, *waves) == set()
    assert failures(*solved(laws.corey, *PAPER, MOBILITIES)) == set()
    assert failures(*solved(laws.euler, [1, -6, 1], [1, 6, 0.5], np.array([1.4, 0]))) == set()


def test_an_answer_must_end_on_the_data_and_have_no_gap():
    assert by_hand(laws.polynomial, BURGERS, 3, (SHOCK, 1, 2), right=1 + 1e-12) == {"ends"}
    law, answer, profile = solved(laws.corey, *PAPER, MOBILITIES)
    assert failures(law, changed(answer, lambda a: a.waves.left, (1, 0), 1e-12), profile) == {
        "ends"
    }


def test_a_witness_must_be_the_state_in_the_table():
    law, answer, profile = solved(laws.corey, *PAPER, MOBILITIES)
    assert "ends" in failures(law, changed(answer, lambda a: a.sees, (2, 0, 0), 1e-7), profile)


def test_speeds_must_not_fall_however_slow_they_are():
    assert by_hand(laws.polynomial, BURGERS, 3, (SHOCK, 2, 2.5), (SHOCK, 1, 1.5)) == {"order"}
    waves = (SHOCK, 2e-12, 2.5e-12), (SHOCK, 1e-12, 1.5e-12), (FAN, 1, (1.5e-12, 1))
    assert by_hand(laws.polynomial, BURGERS, 3e-12, *waves) == {"order"}


@pytest.mark.parametrize("error", [-1e-4, 1e-6])
def test_a_fan_must_have_the_edges_of_its_states(error):
    assert "order" in by_hand(laws.polynomial, BURGERS, 1, (FAN, 2, (1 + error, 2)))


def test_states_must_lie_in_the_domain_between_the_ends_too():
    holed = jw.System(lambda q, _: q**2 / 2, domain=lambda q, _: (q - 0.5) ** 2 - 0.04)
    assert by_hand(holed, [], 0.8, (FAN, 1, (0.8, 1))) == set()
    assert by_hand(holed, [], 0, (FAN, 1, (0, 1))) == {"states"}


def test_states_must_be_hyperbolic():
    assert "states" in by_hand(laws.shallow_water, [-1], [1, 0], (SHOCK, [2, 1], 2, 0))


def test_a_variable_with_no_flux_cannot_change_in_a_fan():
    wave = FAN, [0.3, 1.0], (0.0, 0.4), 1
    assert "states" in by_hand(typed_system("speed_limit"), [], [0.5, 2.0], wave)


stepped = jw.System(lambda q, step: q**2 / 2 + step[0] * (q > 0.5))


@pytest.mark.parametrize("step", [0.1, -1e-7])
def test_a_flux_must_not_jump(step):
    assert by_hand(stepped, [0], 0, (FAN, 1, (0, 1))) == set()
    assert by_hand(stepped, [step], 0, (FAN, 1, (0, 1))) == {"continuity"}
    assert by_hand(stepped, [step], 1, (SHOCK, 0, 0.5 + step)) == {"continuity"}


def test_a_jump_must_balance_however_weak_it_is():
    assert by_hand(laws.polynomial, BURGERS, 3, (SHOCK, 1, 2 + 1e-8)) >= {"jumps"}
    strong = FAN, 5, (1, 5)
    assert by_hand(laws.polynomial, BURGERS, 1 + 2e-6, (SHOCK, 1, 1 - 1e-6), strong) >= {"jumps"}


def test_a_shifted_state_of_a_system_does_not_balance():
    law, answer, profile = solved(laws.corey, *PAPER, MOBILITIES)
    shift = 1e-8
    for where, index in (lambda a: a.waves.right, (1, 0)), (lambda a: a.waves.left, (2, 0)):
        answer = changed(answer, where, index, shift)
    for index in (1, 1, 0), (2, 0, 0):
        answer = changed(answer, lambda a: a.sees, index, shift / law.scale[0])
    assert "jumps" in failures(law, answer, profile)


def test_a_fan_must_follow_an_integral_curve():
    # The ends are those of a true fan, and their chord is not.
    solution = jw.solve(laws.shallow_water, [2, 0], [1, 0], np.array([1.0]))
    waves = solution.waves
    fan = FAN, waves.right[0], (waves.left_speed[0], waves.right_speed[0]), 0
    assert by_hand(laws.shallow_water, [1], [2, 0], fan) == {"fans"}


def test_a_fan_that_is_snapped_to_its_end_does_not_balance():
    law, answer, profile = solved(laws.euler, [1, 0, 1], [0.01, 0, 0.001], np.array([1.4, 0]))
    assert "fans" in failures(law, *snapped(law, answer, profile))


def snapped(law, answer, profile):
    """The first fan ends a little beside its curve, in the table and in the path alike."""
    last = jnp.where(profile.paths.backward[0], 0, profile.paths.count[0] - 1)
    profile = changed(profile, lambda p: p.paths.knots, (0, last, 0), 1e-7)
    answer = changed(answer, lambda a: a.sees, (0, 1, 0), 1e-7)
    shift = law.state(answer.sees[0, 1]) - answer.waves.right[0]
    answer = changed(answer, lambda a: a.waves.right, 0, shift)
    return changed(answer, lambda a: a.waves.left, 1, shift), profile


def test_the_tail_of_a_fan_must_empty_at_the_speeds_of_the_law():
    law, answer, profile = solved(laws.euler, [1, -6, 1], [1, 6, 0.5], np.array([1.4, 0]))
    bent = changed(profile, lambda p: p.table.tails.exponent, (0, 1), 0.05)
    assert failures(law, answer, bent) == {"fans"}
    longer = changed(profile, lambda p: p.table.tails.edge_speed, 0, 1e-8)
    assert "order" in failures(law, answer, longer)


kinked = jw.System(lambda q, a: q**2 / 2 + a[0] * jnp.abs(q - 0.5))


@pytest.mark.parametrize("drop", [0.1, 1e-9])
def test_the_speed_of_a_fan_must_not_fall_on_a_kink(drop):
    assert by_hand(kinked, [drop], 0, (FAN, 1, (-drop, 1 + drop))) == set()
    assert by_hand(kinked, [-drop], 0, (FAN, 1, (drop, 1 - drop))) == {"kinks"}


def test_the_speed_of_a_fan_must_not_fall_between_its_samples():
    assert "kinks" in by_hand(laws.polynomial, CUBIC, -0.2, (FAN, 1, (0.12, 3)))
    quartic = typed_system("offset_quartic")
    for k, expected in (-1e-5, set()), (1e-5, {"kinks"}):
        edges = -4 + 2 * k, 4 * 1.3**3 - 2.6 * k
        assert by_hand(quartic, [0, k], -1, (FAN, 1.3, edges)) == expected


def test_a_scalar_jump_must_meet_oleiniks_condition_far_from_the_origin_too():
    assert by_hand(laws.polynomial, BURGERS, 1, (SHOCK, 3, 2)) == {"shocks"}
    quartic = typed_system("offset_quartic")
    assert by_hand(quartic, [1e5, 4], 1e5 + 2.25, (SHOCK, 1e5 - 2.25, 0)) == set()
    assert by_hand(quartic, [1e5, 4], 1e5 + 1.75, (SHOCK, 1e5 - 1.75, 0)) == {"shocks"}
    # The hump of the flux passes the chord by a ten-millionth of its height.
    w = np.sqrt(4 - 1e-7)
    assert by_hand(quartic, [0, 4], w, (SHOCK, -w, 0)) == {"shocks"}


def test_an_expansion_shock_of_a_system_fails():
    waves = jw.solve(laws.shallow_water, [2, 0], [1, 0], np.array([1.0])).waves
    left, right, speed = waves.left[1], waves.right[1], waves.left_speed[1]
    assert by_hand(laws.shallow_water, [1], left, (SHOCK, right, speed, 1)) == set()
    assert by_hand(laws.shallow_water, [1], right, (SHOCK, left, speed, 1)) == {"shocks"}


def test_a_decoy_that_meets_the_lax_inequalities_has_no_profile():
    def shock(left, speed, guess, family):
        def imbalance(U):
            return laws.corey.F(U, MOBILITIES) - laws.corey.F(left, MOBILITIES) - speed * (U - left)

        right = fsolve(imbalance, guess, xtol=1e-13)
        assert np.abs(right - guess).max() < 1e-3
        slopes = [jax.jacfwd(laws.corey.F)(U, MOBILITIES) for U in (left, right)]
        before, after = np.sort(np.linalg.eigvals(np.array(slopes))) > speed
        assert (before.sum(), after.sum()) == (2 - family, 1 - family)
        return by_hand(laws.corey, MOBILITIES, left, (SHOCK, right, speed, family))

    assert shock(np.array([0.08055, 0.77721]), 1.4477, PAPER[1], 1) == set()
    assert shock(np.array([0.598244, 0.187438]), 1.37528, PAPER[1], 1) == {"shocks"}


def _bar(U, args):
    strain, velocity, tracer = U
    w = strain - args[0]
    stress = 30 * w + (w**2 - 4) * ((w - 0.3) ** 2 - args[1]) / 4
    return jnp.array([-velocity, -stress, 0 * tracer])


bar = jw.System(_bar)


@pytest.mark.parametrize("origin", [0.0, 1e4])
def test_lius_condition_is_tested_at_the_extremum_of_the_speed(origin):
    # The stress passes its chord, if at all, only within a thousandth of the jump.
    def shock(k):
        speed = -np.sqrt(30.0)
        wave = SHOCK, [origin + 2, -4 * speed, 0], speed, 0
        return by_hand(bar, [origin, k], [origin - 2, 0, 0], wave)

    assert shock(-1e-6) == set()
    assert shock(1e-6) == {"shocks"}


def test_a_contact_must_not_pass_more_than_a_neck_inside_it():
    def contact(q):
        wave = CONTACT, [q, 0.95, 0], 0, (0, 1)
        return by_hand(typed_system("neck"), [2.4], [q, 0.05, 0], wave)

    assert contact(0.1) == set()
    assert contact(0.3) == {"contacts"}


def test_a_contact_must_not_cross_a_region_in_which_it_does_not_balance():
    ternary, args = typed_system("ternary"), [2.5, 1.5, 0.05, 5, 0, 0]
    assert by_hand(ternary, args, [0.033, 0.033], (CONTACT, [0.05, 0.1], 1, (0, 1))) == set()
    assert by_hand(ternary, args, [0.033, 0.033], (CONTACT, [0.3, 0.69], 1, (0, 1))) == {"contacts"}


def test_a_scalar_contact_must_be_straight():
    assert by_hand(laws.polynomial, [2, 0, 0], 3, (CONTACT, 1, 2)) == set()
    assert by_hand(laws.polynomial, BURGERS, 3, (CONTACT, 1, 2)) == {"contacts"}


def test_a_momentum_that_the_tolerances_cannot_see_fails():
    # At so small a depth any velocity balances, and a nudge of the momentum changes it entirely.
    system, args = laws.conserved_water, np.array([6.0])
    law = Law(system, args, np.array([0.2, 23.0]), np.array([True, False]))
    for depth, expected in (0.1, False), (1e-10, True):
        U = np.array([depth, depth / 2])
        speed = np.array([0.5 - np.sqrt(6 * depth)] * ROOM)
        states, kinds = np.tile(U, (ROOM, 1)), np.full(ROOM, int(SHOCK))
        table = jw.Waves(kinds, 0 * kinds, states, states, speed, speed)
        sees = np.tile(law.coordinates(U), (ROOM, 2, 1))
        rest = np.zeros((ROOM, 2), int), np.asarray(10.0), np.asarray(10.0)
        answer = Answer(states[:2], table, np.asarray(1), sees, *rest)
        assert ("states" in failures(law, answer, Straight(sees, 0 * kinds))) == expected
