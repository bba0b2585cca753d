"""Guess what an unknown name stands for. No guess is better than one that names something else."""

import re
import unicodedata

# What other programs call the things that we have.
_SYNONYMS = {
    "gaussian": "normal",
    "bernoulli": "binary logistic",
    "negativebinomial": "nb nb2 nbinom nbinom2 nbinomial negbin negbinom negbinomial",
    "cumulative": "ordinal orderedlogistic orderedlogit polr clmm",
    "zero_inflated_poisson": "zip",
    "zero_inflated_negativebinomial": "zinb",
    "logit": "logistic",
    "log": "ln",
    "inverse": "reciprocal",
    "maic": "aic",
    "loo": "looic loocv psis psisloo",
    "cv": "kfold",
    "nuts": "mcmc hmc",
    "bisquare": "tukey biweight",
    "random_seed": "randomstate rng",
    "n_jobs": "cores",
    "draws": "ndraws samples",
    "quadrature": "nagq",
    "knots": "k nknots",
    "basis": "bs",
    "factor": "asfactor",
}
# Terms in their own right, which are a letter or two from one of ours.
_OTHER_THINGS = {"log", "log2", "log1p", "loglog", "aic", "bic", "aicc", "caicc", "cbic", "mbic", "wbic", "robustbic"}
_MOST_GUESSES = 3  # more are no help


def nearest(name: str, options: list[str], *, is_own_name: bool = False) -> list[str]:
    """The options that the name is a misspelling, a short form or, unless the user chose it, a synonym of."""
    typed = _bare(name)
    bare = {option: _bare(option) for option in options}
    found = [option for option in options if bare[option] == typed]
    if not found and not is_own_name:
        found = [option for option in options if typed in _SYNONYMS.get(option, "").split()]
        if typed in _OTHER_THINGS:
            return found
    if not found:
        slips = {option: count for option in options if (count := _slips(typed, bare[option]))}
        found = [option for option in slips if slips[option] == min(slips.values())]
    if not found and len(typed) >= 3:
        found = [o for o in options if bare[o].startswith(typed) or typed in re.split(r"[\W_]", o.casefold())]
    return found if len(found) <= _MOST_GUESSES else []


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name).casefold()) or name


def _slips(typed: str, option: str) -> int | None:
    """The number of slips of the finger that turn the option into what was typed, if that is believable."""
    numbers = re.findall(r"\d+", typed), re.findall(r"\d+", option)
    longest = max(len(typed), len(option))
    allowed = 1 if longest < 7 else 2
    if abs(len(typed) - len(option)) > allowed or (all(numbers) and numbers[0] != numbers[1]):  # x3 is not x2
        return None
    if typed[:1] != option[:1]:  # a height is not a weight, nor a trinomial a binomial
        return 1 if longest > 3 and typed in (option[1:], option[1::-1] + option[2:]) else None
    count = _distance(typed, option)
    return count if count <= allowed else None


def _distance(first: str, second: str) -> int:
    """The fewest letters to add, drop, change or swap with a neighbour."""
    table = [[i + j for j in range(len(second) + 1)] for i in range(len(first) + 1)]
    for i, a in enumerate(first, 1):
        for j, b in enumerate(second, 1):
            table[i][j] = min(table[i - 1][j] + 1, table[i][j - 1] + 1, table[i - 1][j - 1] + (a != b))
            if i > 1 and j > 1 and a == second[j - 2] and b == first[i - 2]:
                table[i][j] = min(table[i][j], table[i - 2][j - 2] + 1)
    return table[-1][-1]
