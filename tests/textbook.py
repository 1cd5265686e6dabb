"""The exact solution for an ideal gas, by the pressure function (Godunov; Toro, chapter 4)."""

import numpy as np
from scipy.optimize import brentq


def _across(p, state, gamma):
    """The change of velocity, and the density, on the wave from `state` to the pressure `p`."""
    rho, _, p0 = state
    ratio, mu = p / p0, (gamma - 1) / (gamma + 1)
    if p > p0:
        change = (p - p0) * np.sqrt((1 - mu) / (rho * (p + mu * p0)))
        return change, rho * (ratio + mu) / (mu * ratio + 1)
    fall = np.expm1((gamma - 1) / (2 * gamma) * np.log(ratio))
    return 2 * np.sqrt(gamma * p0 / rho) / (gamma - 1) * fall, rho * ratio ** (1 / gamma)


def star_states(left, right, gamma):
    """The states on the two sides of the contact, or None if a vacuum opens."""

    def excess(log_p):
        changes = (_across(np.exp(log_p), state, gamma)[0] for state in (left, right))
        return sum(changes) + right[1] - left[1]

    if excess(-600.0) > 0:
        return None
    p = np.exp(brentq(excess, -600.0, 100.0, xtol=1e-14, rtol=1e-15))
    (from_left, rho_left), (from_right, rho_right) = (_across(p, U, gamma) for U in (left, right))
    u = (left[1] + right[1] + from_right - from_left) / 2
    return np.array([[rho_left, u, p], [rho_right, u, p]])


def left_fan(state, gamma, xi):
    rho, u, p = state
    sound = np.sqrt(gamma * p / rho)
    inside = (2 * sound + (gamma - 1) * (u - xi)) / (gamma + 1)
    thinning = (inside / sound) ** (2 / (gamma - 1))
    return np.stack([rho * thinning, xi + inside, p * thinning**gamma], axis=-1)
