"""The refusal of equations that are not square. It gives the cause first, then the cure, and long lists last."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import casadi as ca
import numpy as np
from pyomo.core.base.var import VarData
from pyomo.dae import ContinuousSet
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import Mask
from ..components.naming import slice_over_time
from ..components.paths import Path, is_discretised, locate, timeless
from ..components.roles import Roles
from ..equations.symbolic import depends
from ..errors import ModelError, listing
from .specifications import (
    Blame,
    Equation,
    Overdetermined,
    Specification,
    defined_variables,
    family_of,
    likeliest_computed_first,
    looks_solved,
    one_of_each_family_first,
    specifications_of,
)
from .structure import incidence, partition

#: Names in a sentence that states the cause. A flowsheet's are some 60 characters long, and the cure must stay in view.
FEW = 3
#: Names in the list of suspects that ends a message.
MANY = 10


def require_square(
    residuals: ca.SX,
    unknowns: ca.SX,
    equations: Sequence[Equation],
    variables: Sequence[VarData],
    roles: Roles,
    constants: ca.SX,
    felt: ca.SX,
    where: str = "",
) -> None:
    """Refuse a system in the user's own members unless it has one equation for each unknown.

    `felt` holds the outputs and limits, and `where` is a phrase such as " at the start of t".
    """
    matrix = incidence(residuals, unknowns)
    free, dependent, surplus, _ = partition(matrix)
    problems = []
    if surplus:
        specifications = specifications_of(roles, equations, incidence(residuals, constants))
        problems.append(explain_surplus(matrix, equations, specifications, where))
    loose = [*free, *dependent]
    felt_part = _felt_part(matrix, loose, depends(felt, unknowns)) if loose else []
    # Freedom that no output feels is allowed, so beside a surplus it would only distract.
    if felt_part or (loose and not surplus):
        loose = felt_part or loose
        count = len(set(free) & set(loose))
        names = [variable.name for variable in variables]
        ranked = likeliest_first(loose, names, variables, equations)
        advice = _unfixed_by_discretising([variables[j] for j in ranked], count)
        problems.append(explain_freedom(count, [names[j] for j in ranked], where, advice))
    if problems:
        raise ModelError(" ".join(problems))


def _felt_part(matrix: sparse.csr_matrix, loose: list[int], felt: Mask) -> list[int]:
    """Return those of the `loose` unknowns that equations link to one that is `felt`."""
    part = matrix[:, loose]
    labels = connected_components(part.T @ part, directed=False)[1]
    return np.array(loose)[np.isin(labels, labels[felt[loose]])].tolist()


def likeliest_first(
    unknowns: Sequence[int], names: Sequence[str], variables: Sequence[VarData], equations: Sequence[Equation]
) -> list[int]:
    """Sort unknowns, any of which could be the one that was left free.

    One that an equation defines is unlikely, as is one with the many digits of a solution, or one of many members.
    """
    sizes = Counter(family_of(names[j]) for j in unknowns)
    defined = defined_variables(equations)
    return sorted(
        unknowns, key=lambda j: (looks_solved(variables[j]), id(variables[j]) in defined, sizes[family_of(names[j])])
    )


def explain_freedom(count: int, names: Sequence[str], where: str, advice: str = "") -> str:
    """Return the message for so many degrees of freedom among the variables of these names."""
    advice = advice or f"Fix {count} of the variables below, or declare them as inputs or parameters."
    return (
        f"The model has {count} degree(s) of freedom{where}. {advice} These are free, or depend on free ones, the "
        f"likeliest first: {listing(one_of_each_family_first(names), MANY)}."
    )


def _unfixed_by_discretising(loose: Sequence[VarData], count: int) -> str:
    """Return the advice for Vars that are fixed at both ends of a discretised set and free in between, if any are."""
    on_blocks = [variable for variable in loose if variable.parent_block() is not None]
    if not on_blocks:
        return ""
    model = on_blocks[0].model()
    for along in filter(is_discretised, model.component_objects(ContinuousSet)):
        sizes: Counter[Path] = Counter()
        for variable in on_blocks:
            path, point = timeless(variable, along)
            if point is not None:
                sizes[path] += 1
        ends = along.first(), along.last()
        paths = [path for path in sizes if all(getattr(locate(model, path, end), "fixed", False) for end in ends)]
        # A state with a condition at each end has far more members than the model has freedom.
        if paths and sum(sizes[path] for path in paths) <= count:
            slices = [slice_over_time(path) for path in paths]
            return (
                f"Discretising {along.name} added members that are not fixed, to {listing(slices, FEW)}. Fix each "
                f"after discretising, as in {slices[0]}.fix(value), or declare it as an input."
            )
    return ""


def explain_surplus(
    matrix: sparse.csr_matrix, equations: Sequence[Equation], specifications: Sequence[Specification], where: str
) -> str:
    """Return the message for a system with more equations than its unknowns can satisfy."""
    part = Overdetermined(matrix)
    ranked = likeliest_computed_first(list(filter(part.holds, specifications)), equations)
    blame = part.blame(ranked)
    reliefs = {candidate: part.relief(candidate) for candidate in ranked}
    # Where some would do alone, the others are beside the point.
    suspects = [candidate for candidate in ranked if reliefs[candidate] == part.surplus]
    amount = "one" if suspects else "some"
    suspects = suspects or [candidate for candidate in ranked if reliefs[candidate]]
    if not blame.computed and amount == "one" and len(suspects) == 1 and suspects[0].declared is not None:
        blame = Blame(suspects, [])
    fixed = [suspect for suspect in suspects if suspect.declared is None]

    blamed_rows = (blame.computed or suspects)[0].rows if blame.computed or suspects else set()
    example = equations[next((row for row in part.rows if row in blamed_rows), part.rows[0])].name
    excess = f"over-specified by {part.surplus} equation(s){where}"
    if blame.computed:
        sentences = [*_computed_sentences(blame, fixed), f"As declared, the model is {excess}, such as {example}."]
        fixed = [] if amount == "some" and part.after_release(fixed)[0] else _namesakes_first(fixed, blame.computed)
        lead_in = "To keep the declaration, unfix"
    else:
        sentences = _competing_sentences(suspects, excess, example)
        lead_in = "Among the fixed variables, unfix"
    if not part.has_unknowns and not where and all(candidate.declared is not None for candidate in ranked):
        sentences.append("A condition on the inputs alone belongs in the space or in where=.")
    if fixed:
        names = one_of_each_family_first([specification.describe() for specification in fixed])
        order = " (the likeliest first)" if len(names) > 1 else ""
        if blame.computed or len(suspects) > 1:
            sentences.append(f"{lead_in} {amount} of {listing(names, MANY)}{order}.")
    if not blame.computed and (suspects or len(part.rows) > 1):
        competing = one_of_each_family_first([equations[row].name for row in part.rows])
        sentences.append(f"The equations concerned are {listing(competing, 2 * FEW)}.")
    return " ".join(sentences)


def _namesakes_first(fixed: Sequence[Specification], computed: Sequence[Specification]) -> list[Specification]:
    """Return the outputs first, and then the namesakes: a pressure is often freed so that another can be fixed."""

    def local_name(specification: Specification) -> str:
        return family_of(specification.variable.name).rpartition(".")[2]

    names = set(map(local_name, computed))
    return sorted(fixed, key=lambda candidate: (not candidate.is_output, local_name(candidate) not in names))


def _computed_sentences(blame: Blame, fixed: Sequence[Specification]) -> list[str]:
    """Return the cause and the cure where inputs or parameters are to blame."""
    subject = listing((specification.describe() for specification in blame.computed), FEW)
    verb = "is" if len(blame.computed) == 1 else "are"
    pronoun = "it" if len(blame.computed) == 1 else "them"
    cause = f"{subject[0].upper()}{subject[1:]} {verb} computed by the model"
    if blame.alternatives:
        others = listing((specification.describe() for specification in blame.alternatives), FEW)
        cause += f" from {others}, or the reverse"
    if outputs := [specification.describe() for specification in fixed if specification.is_output]:
        cause += f", since the output {listing(outputs, FEW)} is fixed"
    roles = {specification.declared.role for specification in blame.computed if specification.declared is not None}
    arguments = " and ".join(f"{role}s=" for role in sorted(roles))
    if outputs:
        return [f"{cause}.", f"Unfix that output, or else leave what is computed out of {arguments}."]
    action = "Leave" if blame.computed[0].was_free else "Unfix it, and leave"
    return [f"{cause}.", f"{action} {pronoun} out of {arguments}, or move {pronoun} to outputs=."]


def _competing_sentences(suspects: Sequence[Specification], excess: str, example: str) -> list[str]:
    """Return the cause and the cure where the model is over-specified even without the declaration."""
    if not suspects:
        return [f"The model is {excess}, such as {example}.", "Deactivate a constraint."]
    declared = [suspect.describe() for suspect in suspects if suspect.declared is not None]
    fixed = one_of_each_family_first([suspect.describe() for suspect in suspects if suspect.declared is None])
    # Both kinds get a place. The inputs and parameters lead, since the user has just chosen them.
    shown = [*declared[:2], *fixed[:2]]
    held = (
        f"{shown[0]}, which is fixed" if len(suspects) == 1 else f"a value that is fixed, such as {' or '.join(shown)}"
    )
    cure = "Unfix it, and leave it out of the declaration if it is there" if declared else "Unfix it"
    return [f"The model is {excess}: it computes {held}.", f"{cure}; or deactivate a constraint."]
