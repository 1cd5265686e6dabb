"""Shooting between two saddles by SciPy's stiff solver, to check transitional shocks."""

import numpy as np
from scipy.integrate import solve_ivp


def gap(flux, left, speed, right):
    """How far apart the orbits of the two saddles pass, half way between them."""
    chord, middle = right - left, (left + right) / 2

    def crossing(end, sense):
        def velocity(_, U):
            return sense * (flux(U) - flux(end) - speed * (U - end))

        def arrives(_, U):
            return (U - middle) @ chord

        arrives.terminal = True
        rates = np.array([velocity(0, end + h) - velocity(0, end - h) for h in 1e-6 * np.eye(2)]).T
        values, vectors = map(np.real, np.linalg.eig(rates))
        direction = vectors[:, np.argmax(values)]
        start = end + 1e-5 * sense * np.sign(direction @ chord) * direction
        run = solve_ivp(velocity, (0, 1e9), start, "LSODA", events=arrives, rtol=1e-12, atol=1e-13)
        return run.y_events[0][0]

    return np.linalg.norm(crossing(left, 1) - crossing(right, -1))
