"""Certified optimal design of experiments for Pyomo models."""

from .algorithms.adaptive import AdaptiveDiscretization
from .algorithms.vertex_direction import VertexDirection
from .budget import Budget
from .criteria.average import Average
from .criteria.base import Criterion
from .criteria.determinant import DOptimal
from .criteria.eigenvalue import EOptimal
from .criteria.kiefer import Kiefer
from .criteria.trace import AOptimal, COptimal, IOptimal
from .criteria.two_stage import TwoStage
from .criteria.worst import Worst
from .errors import InputError, ModelError, OEDError, OEDWarning, UnidentifiableError
from .files.saved import load
from .files.tables import read_table
from .ipopt.embedded import embedded_ipopt
from .models.function import FunctionModel
from .models.mutable import mutable_params
from .models.noise import Noise
from .models.process import ProcessModel
from .plots import plot_convergence, plot_design, plot_ellipses, plot_sensitivity
from .problem import DesignProblem
from .result import Result
from .spaces.box import Box
from .spaces.grid import Grid

__all__ = [
    "AOptimal",
    "AdaptiveDiscretization",
    "Average",
    "Box",
    "Budget",
    "COptimal",
    "Criterion",
    "DOptimal",
    "DesignProblem",
    "EOptimal",
    "FunctionModel",
    "Grid",
    "IOptimal",
    "InputError",
    "Kiefer",
    "ModelError",
    "Noise",
    "OEDError",
    "OEDWarning",
    "ProcessModel",
    "Result",
    "TwoStage",
    "UnidentifiableError",
    "VertexDirection",
    "Worst",
    "embedded_ipopt",
    "load",
    "mutable_params",
    "plot_convergence",
    "plot_design",
    "plot_ellipses",
    "plot_sensitivity",
    "read_table",
]
