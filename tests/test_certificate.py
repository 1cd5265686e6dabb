"""The certificate passes a right answer, and names the fault of each damaged one."""

import equinox as eqx
import jax.numpy as jnp
import laws
import numpy as np
from scipy.optimize import fsolve

from jaxwave._characteristics.pencil import Law
from jaxwave._riemann.accuracy import Context
from jaxwave._riemann.certify import Fault, certify
from jaxwave._riemann.chain import FAN, JUMP, append, empty, link
from jaxwave._riemann.refine import refine

MOBILITIES = np.array([1, 0.5, 2.5])
LEFT, RIGHT = np.array([0.3389, 0.5906]), np.array([0.0794, 0.8581])
CUBIC, BURGERS = np.array([0.0, 0, 1]), np.array([0, 0.5, 0])
certify, refine = eqx.filter_jit(certify), eqx.filter_jit(refine)


def context_of(system, args, size):
    law = Law(system, args, jnp.ones(size), jnp.zeros(size, bool))
    return Context(law, jnp.ones(()), jnp.ones(()), 4096, False)


def chain_of(left, *waves):
    """Each wave is `(family, right state)`, and for a jump also its speed."""
    chain = empty(jnp.array(left, float, ndmin=1), 4)
    for family, right, *speed in waves:
        new = link(
            JUMP if speed else FAN, (family, family), jnp.array(right, float, ndmin=1), *speed
        )
        chain = append(chain, new)
    return chain


def fault(system, args, chain):
    return Fault(certify(context_of(system, args, chain.left.size), chain, jnp.array(True)).fault)


def polished(*waves):
    """The chain of the paper's first problem near these waves, with its equations solved."""
    context, ends = context_of(laws.corey, MOBILITIES, 2), jnp.array([LEFT, RIGHT])
    refined = refine(context, chain_of(LEFT, *waves), ends, jnp.zeros(()))
    assert refined.converged
    return refined.chain


def true_chain():
    return polished((0, [0.33537, 0.58284]), (0, [0.08055, 0.77721], 1.405), (1, RIGHT, 1.4477))


def test_right_answers_pass():
    assert fault(laws.corey, MOBILITIES, true_chain()) == Fault.none
    assert fault(laws.polynomial, CUBIC, chain_of(1, (0, -0.5, 0.75), (0, -2))) == Fault.none


def test_a_decoy_that_meets_the_lax_inequalities_has_no_profile():
    middle = [0.598244, 0.187438]
    decoy = polished((0, [0.336394, 0.585171]), (0, middle, 1.346), (1, RIGHT, 1.37528))
    assert np.abs(decoy.links.right[1] - np.array(middle)).max() < 1e-6
    assert fault(laws.corey, MOBILITIES, decoy) in (Fault.no_profile, Fault.liu)


def test_an_expansion_shock_fails():
    assert fault(laws.polynomial, BURGERS, chain_of(1, (0, 3, 2))) == Fault.expansion


def test_a_shifted_state_fails():
    chain = true_chain()
    for index in (1, 2):
        shifted = chain.with_states(chain.states.at[index, 0].add(1e-7))
        assert fault(laws.corey, MOBILITIES, shifted) == Fault.invalid


def test_a_fan_past_its_inflection_fails_although_its_edges_are_in_order():
    assert fault(laws.polynomial, CUBIC, chain_of(-0.2, (0, 1))) == Fault.falling


def test_speeds_out_of_order_fail():
    def lax_shock(left, speed, guess):
        def imbalance(U):
            flux = laws.corey.F(U, MOBILITIES) - laws.corey.F(left, MOBILITIES)
            return flux - speed * (U - left)

        return fsolve(imbalance, guess, xtol=1e-13)

    chain = true_chain()
    foot, middle = np.asarray(chain.links.right[:2])
    slow = float(chain.links.speed[1])

    def ending_at(speed):
        waves = (0, foot), (0, middle, slow), (1, lax_shock(middle, speed, RIGHT), speed)
        return fault(laws.corey, MOBILITIES, chain_of(LEFT, *waves))

    assert ending_at(slow + 0.01) == Fault.none
    assert ending_at(slow - 0.01) == Fault.out_of_order


def test_a_momentum_that_the_tolerances_cannot_see_fails():
    # These fans part and leave the bed dry. Joined at a tiny depth, each still lands within 1e-10
    # in momentum, although the velocity there is far from right.
    left, right = np.array([0.02, -0.007]), np.array([1.7, 12.0])
    scale = jnp.array([0.2, 23.0])
    law = Law(laws.conserved_water, np.array([6.0]), scale, jnp.array([True, False]))
    left, middle, right = (law.coordinates(U) for U in (left, np.array([1e-10, 5e-11]), right))
    context = Context(law, jnp.array(10.0), jnp.ones(()), 4096, False)
    finding = certify(context, chain_of(left, (0, middle), (1, right)), jnp.array(True))
    assert finding.fault == Fault.invalid
