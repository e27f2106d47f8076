"""Sensitivities from sIPOPT, through Pyomo's sensitivity toolbox, on a copy of the model."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
from pyomo.common.fileutils import find_executable
from pyomo.contrib.sensitivity_toolbox.sens import SensitivityInterface
from pyomo.opt import OptSolver

from ..arrays import Array
from ..components.internals import perturbed_pairs
from ..components.roles import Roles
from ..errors import ModelError
from ..hints import Memo
from ..sensitivities.evaluation import Evaluation, Status
from .roots import RootFinder
from .solver import SteadySolver
from .square import SquareSystem, sides


def _solver() -> OptSolver:
    executable = find_executable("ipopt_sens")
    if executable:
        return pyo.SolverFactory("ipopt_sens", solver_io="nl", executable=executable)
    try:
        import pyomo_pounce  # noqa: F401
    except ImportError as error:
        raise ModelError(
            'sensitivities="sipopt" needs the ipopt_sens executable on the path, or its port: pip install '
            'pyomo-pounce "pounce-solver<0.14", which is this package\'s "sipopt" extra. The default, "kkt", needs '
            f"neither. The import failed with: {error}."
        ) from None
    return pyo.SolverFactory("pounce")


class SipoptSolver(SteadySolver):
    """Starts sIPOPT at the root that the sweep found, so that all methods follow the same branch."""

    def __init__(self, system: SquareSystem, roots: RootFinder, home: Array, roles: Roles) -> None:
        block, parameters = roles.block, len(roles.constants) - roles.input_count
        super().__init__(system, roots, parameters)
        _solver()
        if system.external.callbacks:
            raise ModelError(
                f'sIPOPT cannot call the external function {system.external.names[0]} from here. Use "kkt".'
            )
        if system.redundancy is not None:
            raise ModelError('sIPOPT needs equations that are independent and leave nothing free. Use "kkt".')
        memo: Memo = {}
        self._model = model = block.model().clone(memo)
        self._given = [[memo[id(member)] for member in members] for members in roles.constants]
        self._controls = [(c, [(at, memo[id(member)]) for at, member in c.members]) for c in roles.controls]
        self._unknowns = [model.find_component(name) for name in system.names]
        own = {id(memo[id(c)]) for c in block.component_data_objects(pyo.Constraint, active=True) if sides(c)[3]}
        # The sweep has checked the bounds and inequalities. Here their barrier would only distort the slopes.
        for item in list(model.component_data_objects((pyo.Constraint, pyo.Objective), active=True)):
            if id(item) not in own:
                item.deactivate()
        for suffix in model.component_objects(pyo.Suffix):
            suffix.direction = pyo.Suffix.LOCAL
        for variable in model.component_data_objects(pyo.Var):
            variable.domain, variable.bounds = pyo.Reals, (None, None)
        for members, value in zip(self._given, np.nan_to_num(home)):
            for member in members:
                if member.is_variable_type():
                    member.fix(value)
        for member in (member for _, members in self._controls for _, member in members if member.is_variable_type()):
            member.fix(0.0)
        model.add_component("_oed_objective", pyo.Objective(expr=0))
        self._toolbox = SensitivityInterface(model, clone_model=False)
        self._toolbox.setup_sensitivity([members[0] for members in self._given[-parameters:]])
        # As floats, the toolbox's default, these are ignored by the port without a word.
        for name in ("sens_state_0", "sens_state_1", "sens_init_constr"):
            model.component(name).datatype = pyo.Suffix.INT

    @property
    def chunk_size(self) -> int:
        return 16

    def exact(self, points: Array, theta: Array) -> Evaluation:
        result, z, p = self.solve(points, theta)
        solver = _solver()
        solver.options.update({"run_sens": "yes", "tol": 1e-9})
        for i in np.flatnonzero(~np.isnan(z).any(axis=1)):
            slopes = self._slopes(solver, z[i], p[i]) if self.size else np.zeros((0, len(theta)))
            if slopes is None:
                result.exclude(np.arange(len(z)) == i, Status.UNSOLVED, "could not be solved: sIPOPT did not converge")
                result.jacobians[i] = np.nan
            else:
                result.jacobians[i] = self.chain(z[[i]], p[[i]], slopes[None])[0]
        return result

    def _slopes(self, solver: OptSolver, z: Array, p: Array) -> Array | None:
        """dz/dθ. The answer to a change of θ is linear in it, so a large change loses fewest digits."""
        model, theta = self._model, p[-self._parameters :]
        for members, value in zip(self._given, p.tolist()):
            for member in members:
                member.set_value(value)
        for control, timed in self._controls:
            for moment, member in timed:
                member.set_value(float(control.at(p, moment)))
        for (variable, param), value in zip(perturbed_pairs(self._toolbox), theta.tolist()):
            variable.set_value(value)
            param.set_value(value)
        columns = []
        for change in np.diag(np.where(theta == 0, 1.0, np.abs(theta))):
            for variable, value in zip(self._unknowns, z.tolist()):
                variable.set_value(value)
            self._toolbox.perturb_parameters((theta + change).tolist())
            model.sens_sol_state_1.clear()
            results = solver.solve(model, load_solutions=False)
            if not pyo.check_optimal_termination(results):
                return None
            model.solutions.load_from(results)
            answer = model.sens_sol_state_1
            moved = [answer.get(variable, 0.0) for variable, _ in perturbed_pairs(self._toolbox)]
            # The solution file leaves out zeros, so the parameters' own new values show that it is complete.
            if not answer or not np.allclose(moved, theta + change, rtol=1e-6, atol=1e-9 * change.sum()):
                raise ModelError(
                    f'sIPOPT ({solver.name}) returned no sensitivities. Check its installation, or use "kkt".'
                )
            columns.append([(answer.get(variable, 0.0) - variable.value) / change.sum() for variable in self._unknowns])
        return np.array(columns).T
