"""Contacts that meet a coincidence, against the rule of demand and supply (Lebacque, 1996)."""

import jax.numpy as jnp
import numpy as np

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


def flow_through(solution, args):
    return float(_flow(*solution.evaluate(0.0), args))


def test_a_standing_contact_passes_the_lesser_of_demand_and_supply():
    rng = np.random.default_rng(0)
    misses = []
    for left, right in rng.uniform(0.02, 0.98, (400, 2, 2)):
        args = np.array([rng.uniform(0.2, 3), 0.0])
        solution = jw.solve(road, left, right, args, throw=False)
        if solution.result == jw.RESULTS.successful:
            misses.append(flow_through(solution, args) - flows(left, right, args)[0])
    assert len(misses) >= 398
    assert np.abs(misses).max() < 1e-10


def test_a_contact_does_not_pass_more_than_a_bottleneck_inside_it():
    rng = np.random.default_rng(1)
    choked = 0
    for left, right in rng.uniform(0.02, 0.98, (400, 2, 2)):
        args = rng.uniform([-0.2, 0.1], [0.5, 0.7])
        offered, most = flows(left, right, args)
        solution = jw.solve(road, left, right, args, throw=False)
        choked += most < offered
        if solution.result == jw.RESULTS.successful:
            assert abs(flow_through(solution, args) - min(offered, most)) < 1e-8, (left, right)
        else:
            assert most < offered + 1e-3, (left, right)
    assert choked > 50
