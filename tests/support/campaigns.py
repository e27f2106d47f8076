"""Fits campaigns of `laboratory`, and says whether the limits hold the truth. Tests and a benchmark share this."""

import zlib
from dataclasses import dataclass, replace
from functools import cache

import laboratory
import numpy as np
from laboratory import Errors

import pyomo_oed as oed

#: Each kind of error alone, and all together.
LABORATORIES = {
    "variation": Errors(rate=0.10, charge=0.05),
    "inputs": Errors(bath=1.0, clock=0.2),
    "zero": Errors(zero=0.02),
    "drift": Errors(drift=0.012),
    "blunders": Errors(bad_share=0.05),
    "all": Errors(rate=0.10, charge=0.05, bath=1.0, clock=0.2, zero=0.02, drift=0.012, bad_share=0.05),
}
#: Where the sizes are to be estimated, they are stated wrongly by these factors.
MISJUDGED = {"analyser": 2, "probe": 0.5, "rate": 0.4, "charge": 2, "bath": 2, "clock": 0.5, "zero": 0.5, "drift": 0.4}
#: The fits start here.
GUESS = {"k1": 0.1, "k2": 0.04, "E": 4000.0}
#: Under the prior, each rate constant lies within this factor of its median, 19 times in 20.
PRIOR_FACTOR = 1.5
#: The prior's standard deviation of E.
PRIOR_SD = 500.0


@dataclass(frozen=True)
class Outcome:
    """What one fit came to."""

    holds: list[bool]  # for each parameter, whether its 95 % limits hold the truth
    is_rejected: bool
    is_converged: bool


def batch(x, p):
    """Return the outputs of the model that is fitted, which is the right one."""
    speed = np.exp(p["E"] * (1 / 320 - 1 / x["T"]))
    left = np.exp(-p["k1"] * speed * x["t"])
    formed = p["k1"] / (p["k2"] - p["k1"]) * (left - np.exp(-p["k2"] * speed * x["t"]))
    return {"A": x["charge"] * left, "B": x["charge"] * formed}


@cache
def declare(errors):
    """Return the model that states these errors."""
    effects = {}
    if errors.rate:
        effects["k1"] = oed.RandomEffect(relative=errors.rate)
    if errors.charge:
        effects["charge"] = oed.RandomEffect(relative=errors.charge)
    if errors.bath:
        effects["T"] = oed.RandomEffect(errors.bath)
    if errors.clock:
        effects["t"] = oed.RandomEffect(errors.clock, per="reading")
    if errors.zero:
        effects["A"] = oed.RandomEffect(errors.zero, per="day")
    sizes = {"A": errors.analyser, "B": errors.probe}
    if errors.drift:
        noise = oed.Noise(sizes, drift={"A": 0, "B": errors.drift}, correlation_time=laboratory.CORRELATION_TIME)
    else:
        noise = oed.Noise(sizes)
    return oed.FunctionModel(batch, inputs=["T", "charge", "t"], parameters=GUESS, noise=noise, random_effects=effects)


def misjudge(errors):
    """Return the errors with each size wrong by a factor of two or more."""
    return replace(errors, **{name: factor * getattr(errors, name) for name, factor in MISJUDGED.items()})


def fit_with_a_prior(errors, random):
    """Draw the truth from the prior, and fit one batch. Return the fit and that truth."""
    centre = laboratory.TRUTH
    truth = {name: centre[name] * PRIOR_FACTOR ** (random.normal() / 1.959964) for name in ("k1", "k2")}
    truth["E"] = random.normal(centre["E"], PRIOR_SD)
    data = laboratory.campaign(errors, random, truth, batches=[(1, 330, 1.0)])
    prior = oed.Prior(centre, factor={"k1": PRIOR_FACTOR, "k2": PRIOR_FACTOR}, sd={"E": PRIOR_SD})
    return oed.fit(declare(errors), data, prior=prior), truth


def fit_campaign(kind, treatment, seed):
    """Simulate one campaign of a kind of laboratory, and return its fit and the truth.

    The `treatment` of the errors is "stated", "estimated", "ignored", or "prior" for stated errors and a prior.
    """
    errors = LABORATORIES[kind]
    random = np.random.default_rng([zlib.crc32(kind.encode()), seed])
    if treatment == "prior":
        return fit_with_a_prior(errors, random)
    data = laboratory.campaign(errors, random)
    options = {"loss": "huber"} if errors.bad_share else {}
    if treatment == "stated":
        fit = oed.fit(declare(errors), data, **options)
    elif treatment == "estimated":
        fit = oed.fit(declare(misjudge(errors)), data, estimate_noise="each", **options)
    else:
        fit = oed.fit(declare(Errors()), data)
    return fit, laboratory.TRUTH


def outcome(kind, treatment, seed):
    """Return what the fit of one campaign came to. The verdict is read from the summary, as a user reads it."""
    fit, truth = fit_campaign(kind, treatment, seed)
    limits = fit.parameters
    holds = [bool(limits.loc[name, "lower"] <= value <= limits.loc[name, "upper"]) for name, value in truth.items()]
    return Outcome(holds, "does not fit" in " ".join(str(fit).split()), bool(fit.converged))
