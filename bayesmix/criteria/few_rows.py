"""Tell when the default conditional AIC is biased, because each effect has few rows.

A dispersion is then poorly estimated, which biases a balanced Gaussian model by 6 q / (n - q), for q effects. And a
likelihood that is not quadratic over an effect's uncertainty biases it by about the leverages times the predictors'
variances. benchmarks/studies/few_rows.py checks the two factors on that, which come from simulation.
"""

import numpy as np

from bayesmix.core.solution import Solution
from bayesmix.support.messages import wherever

_OF_ANY = 0.21
_OF_SKEWED = 1.8
_MOST_BIAS = 2.6  # as estimated, where the true bias nears the flag's 3
_FLAG = "There are few rows for each random effect, so differences in this cAIC can be off by 3 or more. Use LOO."


def few_rows_flags(solution: Solution) -> tuple[str, ...]:
    blurs, skews = solution.blurs()
    n_rows = solution.problem.rows.counts.sum()
    bias = _OF_ANY * np.sum(blurs)
    if solution.has_dispersion:
        n_effects = solution.n_group_effects
        bias += 6 * n_effects / max(n_rows - n_effects, 1) + _OF_SKEWED * np.sum(blurs * np.minimum(skews**2, 1))
    return wherever({_FLAG: bias > _MOST_BIAS})
