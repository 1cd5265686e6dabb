"""Contacts that meet a coincidence, against the rule of demand and supply (Lebacque, 1996)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwave as jw


def _capacity(c, args):
    return 1 + args[0] * c - args[1] * 4 * c * (1 - c)


def _flow(u, c, args):
    return _capacity(c, args) * u * (1 - u)


# Traffic of density u on a road whose state c stays put. Its capacity can be least inside the jump.
road = jw.System(
    lambda U, args: jnp.array([_flow(*U, args), 0.0]),
    domain=lambda U, args: jnp.concatenate([U, 1 - U]),
)


def flows(left, right, args):
    """What the two sides would let through, and what the narrowest place between them does."""
    demand = _flow(min(left[0], 0.5), left[1], args)
    supply = _flow(max(right[0], 0.5), right[1], args)
    return min(demand, supply), _capacity(np.linspace(left[1], right[1], 4001), args).min() / 4


def contact_ends(left, right, args):
    waves = jw.solve(road, left, right, args).waves
    k = jnp.argmax(jnp.nan_to_num(jnp.abs(waves.right[:, 1] - waves.left[:, 1])))
    return jnp.stack([waves.left[k], waves.right[k]])


@pytest.mark.parametrize("sonic", [[], [0], [1], [0, 1]])
def test_a_standing_contact_passes_the_lesser_of_demand_and_supply(sonic):
    rng = np.random.default_rng(0)
    resonant = 0
    for data in rng.uniform(0.02, 0.98, (60, 2, 2)):
        data[sonic, 0] = 0.5
        args = np.array([rng.uniform(0.2, 3), 0.0])
        u, c = np.asarray(contact_ends(*data, args)).T
        room = 0.25 - flows(*data, args)[0] / _capacity(c, args)
        resonant += room.min() < 1e-14
        expected = np.sqrt(np.where(room < 1e-14, 0.0, room))
        assert np.abs(np.abs(u - 0.5) - expected).max() < 1e-10, data
    assert resonant > 10


def test_a_contact_passes_a_bottleneck_that_does_not_choke_it():
    rng, tested = np.random.default_rng(1), 0
    for _ in range(30):
        (left, right), args = rng.uniform(0.02, 0.98, (2, 2)), rng.uniform([-0.2, 0.1], [0.5, 0.7])
        offered, most = flows(left, right, args)
        if offered <= most:
            passed = _flow(*np.asarray(contact_ends(left, right, args))[0], args)
            assert abs(passed - offered) < 1e-10, (left, right)
            tested += 1
    assert tested > 15


def test_a_contact_that_would_pass_more_than_a_bottleneck_inside_it_is_an_error():
    # The curves on either side of this bottleneck almost touch.
    left, right, args = np.array([[0.942222, 0.397748], [0.621115, 0.94621], [0.24106, 0.412599]])
    offered, most = flows(left, right, args)
    assert most < offered
    with pytest.raises(jw.SolverError, match="failed the certificate"):
        jw.solve(road, left, right, args)


def test_the_ends_of_a_resonant_contact_have_their_derivatives():
    def densities(p):
        return contact_ends(p[:2], p[2:4], jnp.array([p[4], 0.0]))[:, 0]

    def exact(p):
        beyond = jnp.sqrt(1 - (1 + p[4] * p[1]) / (1 + p[4] * p[3])) / 2
        return jnp.array([0.5, 0.5 - beyond])

    p = np.array([0.7, 0.2, 0.1, 0.9, 1.5])
    assert np.abs(jax.jacfwd(densities)(p) - jax.jacfwd(exact)(p)).max() < 1e-9
