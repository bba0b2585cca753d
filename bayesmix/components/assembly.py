"""Bind a model's components to its design, once they are seen to go together."""

from bayesmix.components.by_row import check_parameters, with_formulas
from bayesmix.components.errors import ErrorStructure
from bayesmix.components.family import Likelihood
from bayesmix.components.leads import NEEDS_LINEAR_NORMAL
from bayesmix.components.series import bind_errors
from bayesmix.components.student_t import StudentEffects, StudentT
from bayesmix.core.component import Use
from bayesmix.formula.design import Design
from bayesmix.structured.problem import Problem, build_problem
from bayesmix.support.messages import wherever


def assemble(
    design: Design, family: Likelihood, effects: StudentT | None, errors: ErrorStructure | None, *, has_priors: bool
) -> Problem:
    family = family.bound(design)
    if errors and design.response.censoring is None and family.is_location:
        check_parameters(family, design)  # the structure takes sigma's formula
    else:
        family = with_formulas(family, design)
    if errors:
        family.require("errors")
    series = bind_errors(errors, design, family) if errors else None
    problem = build_problem(design, family, None if effects is None else StudentEffects(effects), series)
    uses: dict[Use, object] = {
        "errors": errors,
        "smooths": problem.has_smooths,
        "lasso": design.lassos,
        "effects": effects,
        "priors": has_priors,
    }
    for use in wherever(uses):
        problem.require(use)
    for component in problem.components:
        component.check(problem)
    if has_priors and design.lassos:
        raise ValueError(NEEDS_LINEAR_NORMAL["lasso"])
    return problem
