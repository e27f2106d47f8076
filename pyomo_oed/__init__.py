"""Certified optimal design of experiments for Pyomo models.

1. Say what your model's inputs, parameters and outputs are: `ProcessModel`, or `FunctionModel`.
2. Say which experiments you could run: a `Grid`, a `Box`, or a DataFrame.
3. Put both into a `DesignProblem`, and ask for a plan: ``problem.exact(12)``.
4. Print the `Result`, look at its ``precision()``, and take its ``run_sheet()`` to the laboratory.
5. `fit` the same model to the measurements, and plan the next runs from the `Fit`'s ``model``.

The examples in these docstrings assume ``import pyomo_oed as oed``, ``import pyomo.environ as pyo`` and
``import numpy as np``.
"""

from . import reporting as _reporting  # noqa: F401  It gives the method `report` its pages.
from .campaign.campaign import Campaign
from .criteria.average import Average
from .criteria.base import Criterion
from .criteria.cvar import CVaR
from .criteria.decision import DecisionLoss
from .criteria.determinant import DOptimal
from .criteria.eigenvalue import EOptimal
from .criteria.goal import Goal
from .criteria.kiefer import Kiefer
from .criteria.lack_of_fit import LackOfFit
from .criteria.prediction import GOptimal, IOptimal
from .criteria.trace import AOptimal, COptimal
from .criteria.two_stage import TwoStage
from .criteria.worst import Worst
from .design.approximate.adaptive import AdaptiveDiscretization
from .design.approximate.vertex_direction import VertexDirection
from .errors import InputError, ModelError, OEDError, OEDWarning, UnidentifiableError
from .fitting.fit import fit
from .fitting.result import Fit
from .former_names import register_former_names as _register_former_names
from .ipopt.embedded import embedded_ipopt
from .loading import load
from .models.blocks import Blocks
from .models.effects import RandomEffect
from .models.function import FunctionModel
from .models.mutable import mutable_params
from .models.noise import Noise
from .models.prior import Prior
from .models.process import ProcessModel
from .models.profile import Profile
from .models.rigs.model import JointModel
from .models.sampling import Sampling, Sensor
from .plots.budget import plot_budget
from .plots.convergence import plot_convergence
from .plots.design import plot_design
from .plots.ellipses import plot_ellipses
from .plots.fit import plot_fit
from .plots.profiles import plot_profiles
from .plots.residuals import plot_residuals
from .plots.samples import plot_samples
from .plots.sensitivity import plot_sensitivity
from .problem.design_problem import DesignProblem
from .problem.discrimination_problem import DiscriminationProblem
from .results.discrimination import DiscriminationResult
from .results.result import Result
from .safety.declaration import Safety
from .spaces.box import Box
from .spaces.budget import Budget
from .spaces.grid import Grid
from .tables.reading import read_table

_register_former_names()

__all__ = [
    "AOptimal",
    "AdaptiveDiscretization",
    "Average",
    "Blocks",
    "Box",
    "Budget",
    "COptimal",
    "CVaR",
    "Campaign",
    "Criterion",
    "DOptimal",
    "DecisionLoss",
    "DesignProblem",
    "DiscriminationProblem",
    "DiscriminationResult",
    "EOptimal",
    "Fit",
    "FunctionModel",
    "GOptimal",
    "Goal",
    "Grid",
    "IOptimal",
    "InputError",
    "JointModel",
    "Kiefer",
    "LackOfFit",
    "ModelError",
    "Noise",
    "OEDError",
    "OEDWarning",
    "Prior",
    "ProcessModel",
    "Profile",
    "RandomEffect",
    "Result",
    "Safety",
    "Sampling",
    "Sensor",
    "TwoStage",
    "UnidentifiableError",
    "VertexDirection",
    "Worst",
    "embedded_ipopt",
    "fit",
    "load",
    "mutable_params",
    "plot_budget",
    "plot_convergence",
    "plot_design",
    "plot_ellipses",
    "plot_fit",
    "plot_profiles",
    "plot_residuals",
    "plot_samples",
    "plot_sensitivity",
    "read_table",
]
