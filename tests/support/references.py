"""Reference models: Williams-Otto written a second time, straight into CasADi; and Pyomo.DoE's reactor."""

import casadi as ca
import numpy as np

THETA = np.array([5.9755e9, 12000, 2.5962e12, 15000, 9.6283e15, 20000])


def williams_otto_cvodes(tolerance):
    """Maps (F, T) to the relative Jacobians (20 times, 3 outputs, 6 parameters), by forward sensitivities."""
    s, scale, x = ca.SX.sym("s", 6), ca.SX.sym("scale", 6), ca.SX.sym("x", 2)
    theta, total, mu, eta = scale * THETA, ca.sum1(s), 129.5, 0.2
    k = [theta[2 * i] * ca.exp(-theta[2 * i + 1] / x[1]) for i in range(3)]
    r1, r2, r3 = k[0] * s[0] * s[1] / total, k[1] * s[1] * s[2] / total, k[2] * s[2] * s[4] / total
    purge = -eta * mu * s / total
    rates = ca.vertcat(
        10 + purge[0] - r1,
        x[0] + purge[1] - r1 - r2,
        purge[2] + 2 * r1 - 2 * r2 - r3,
        purge[3] + 2 * r2,
        (0.1 * (1 - eta) * s[3] - s[4]) * mu / total + r2 - 0.5 * r3,
        -mu * s[5] / total + 1.5 * r3,
    )
    options = {"reltol": tolerance, "abstol": tolerance, "max_num_steps": 100_000, "linear_solver": "csparse"}
    # The sensitivity equations written out, which is quicker in CasADi than differentiating the integrator.
    slopes = ca.SX.sym("slopes", 6, 6)
    changes = ca.jacobian(rates, s) @ slopes + ca.jacobian(rates, scale)
    problem = {"x": ca.vertcat(s, ca.vec(slopes)), "p": ca.vertcat(scale, x), "ode": ca.vertcat(rates, ca.vec(changes))}
    integrator = ca.integrator("reactor", "cvodes", problem, 0, list(range(1, 21)), options)

    def jacobians(feed, temperature):
        states = integrator(x0=[10, 1, *[0] * 40], p=[*[1] * 6, feed, temperature])["xf"].full()
        return states[6:].reshape(6, 6, 20).transpose(2, 1, 0)[:, 3:]

    return jacobians


def doe_reactor():
    """Pyomo.DoE's reactor. Its data file is not in Pyomo's wheel."""
    from pyomo.contrib.doe.examples.reactor_experiment import ReactorExperiment

    data = {"CA0": 5, "CA_bounds": [1, 5], "CB0": 0, "CC0": 0, "t_range": [0, 1], "T_bounds": [300, 700]}
    data.update(A1=84.79, A2=371.72, E1=7.78, E2=15.05)
    data["control_points"] = {k / 8: 500 if k == 0 else 300 for k in range(9)}
    return ReactorExperiment(data, nfe=10, ncp=3)
