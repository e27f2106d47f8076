"""A simulated flow reactor that fills in run sheets. It uses nothing of the package; `flow_reactor` declares its model.

A → B → C runs in a tube in plug flow. A run sets the temperature `T` in K, the residence time `tau` in min and the
concentration `feed` of A in mol/L. An analyser reads A and B at the outlet.
"""

import numpy as np
from scipy.integrate import solve_ivp

#: The rate constants, in 1/min, are those at this temperature.
REFERENCE_TEMPERATURE = 360.0
#: In kJ/(mol K), as the activation energies are in kJ/mol.
GAS_CONSTANT = 8.314e-3

#: What the chemist expects before any run.
FIRST_GUESS = {"k1": 0.2, "k2": 0.02, "E1": 50.0, "E2": 70.0}
#: The chemist takes each rate constant to lie within this factor of the guess, 19 times in 20.
RATE_FACTOR = 4.0
#: The standard deviation of the chemist's belief in each activation energy.
ENERGY_SD = 12.0
#: Each true parameter lies between so many of those standard deviations from its guess.
SURPRISE = (0.8, 1.8)

#: The standard deviation of a good reading, in mol/L.
ANALYSER_SD = 0.01
#: The standard deviation by which a run's temperature misses its set point, in K.
THERMOSTAT_SD = 0.5
#: The relative standard deviation, from run to run, of the activity of the catalyst for the first step.
ACTIVITY_SD = 0.03
#: The chance that a reading is bad.
BAD_SHARE = 0.03
#: A bad reading is off by between so many of the analyser's standard deviations.
BLUNDER = (5, 20)

#: Under the mechanism "reversible", this is the equilibrium constant of the first step.
EQUILIBRIUM_CONSTANT = 6.0
#: The rate of the first step by mechanism, as a multiple of its rate constant. All but the first are wrong for the
#: declared model. With "order", the difference is least at the highest feed, which a plan for the parameters prefers.
MECHANISMS = {
    "declared": lambda A, B: A,
    "order": lambda A, B: max(A, 0.0) ** 1.3,
    "reversible": lambda A, B: A - B / EQUILIBRIUM_CONSTANT,
}


def clogs(runs):
    """Return whether each run clogs the tube, as hot, slow and concentrated ones do. Some of them tell most."""
    return runs["T"] + 1.5 * runs["tau"] + 20 * runs["feed"] > 415


def draw_truth(random):
    """Return parameters that are each well away from the first guess, and still plausible to the chemist."""
    surprise = {name: random.choice([-1, 1]) * random.uniform(*SURPRISE) for name in FIRST_GUESS}
    rates = {name: FIRST_GUESS[name] * RATE_FACTOR ** (surprise[name] / 1.96) for name in ("k1", "k2")}
    energies = {name: FIRST_GUESS[name] + ENERGY_SD * surprise[name] for name in ("E1", "E2")}
    return {name: float(value) for name, value in (rates | energies).items()}


class FlowLaboratory:
    """A rig with its own `truth`. Call it with a run sheet to get that back filled in; a failed run stays empty.

    `mechanism` is a key of `MECHANISMS`, and `failure_rate` the chance that a run fails wherever it is made.
    The k-th run that a laboratory makes has the same errors whatever its settings, so that plans can be compared.
    """

    def __init__(self, seed, *, mechanism="declared", failure_rate=0.0, bad_share=BAD_SHARE, clogging=True):
        self.random = np.random.default_rng(seed)
        self.truth = draw_truth(self.random)
        self.first_step = MECHANISMS[mechanism]
        self.failure_rate = failure_rate
        self.bad_share = bad_share
        self.clogging = clogging
        self.runs_made = 0
        self.runs_lost = 0

    def __call__(self, sheet):
        readings = np.array([self.run(settings) for settings in sheet.to_dict("records")]).reshape(-1, 2)
        return sheet.assign(A=readings[:, 0], B=readings[:, 1])

    def run(self, settings):
        """Make one run, and return the readings of A and B."""
        temperature = settings["T"] + self.random.normal(0, THERMOSTAT_SD)
        activity = np.exp(self.random.normal(0, ACTIVITY_SD))
        errors = self.draw_reading_errors()
        is_unlucky = self.random.random() < self.failure_rate

        self.runs_made += 1
        if is_unlucky or (self.clogging and clogs(settings)):
            self.runs_lost += 1
            return np.full(2, np.nan)
        return self.outlet(temperature, settings["tau"], settings["feed"], activity) + errors

    def draw_reading_errors(self):
        """Return the analyser's errors in A and B, of which either may be a blunder."""
        noise = self.random.normal(size=2)
        blunders = self.random.choice([-1, 1], 2) * self.random.uniform(*BLUNDER, 2)
        is_bad = self.random.random(2) < self.bad_share
        return ANALYSER_SD * np.where(is_bad, blunders, noise)

    def outlet(self, temperature, tau, feed, activity=1.0):
        """Return the true concentrations of A and B at the outlet."""
        warmth = (1 / REFERENCE_TEMPERATURE - 1 / temperature) / GAS_CONSTANT
        k1 = activity * self.truth["k1"] * np.exp(self.truth["E1"] * warmth)
        k2 = self.truth["k2"] * np.exp(self.truth["E2"] * warmth)

        def balances(_, concentrations):
            A, B = concentrations
            rate = k1 * self.first_step(A, B)
            return [-rate, rate - k2 * B]

        return solve_ivp(balances, (0, tau), [feed, 0.0], method="LSODA", rtol=1e-7, atol=1e-9).y[:, -1]
