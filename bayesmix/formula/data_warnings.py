"""Warn about input that makes a valid model, but probably not the one that was meant."""

import pandas as pd

from bayesmix.formula.columns import distinct
from bayesmix.formula.misspelt_labels import warn_of_slips
from bayesmix.formula.parsing import Formula, bare_powers
from bayesmix.formula.recipe import Recipe, merge, text_advice
from bayesmix.formula.text_numbers import as_factor
from bayesmix.support.arrays import Booleans
from bayesmix.support.messages import warn


def warn_of_columns(recipes: list[Recipe], frame: pd.DataFrame, groups: dict[str, pd.Series], used: Booleans) -> None:
    """Check the text in the used rows, once for each column."""
    factors = dict(groups)
    # by= declares a factor, and text where a number is needed is an error later.
    settled = {
        name for recipe in recipes for s in recipe.smooths for name in (s.term.by, *(x.text for x in s.covariates))
    }
    settled |= {offset.text for recipe in recipes for offset in recipe.offsets}
    for name, is_declared in merge(*(use for r in recipes for use in (r.fixed_columns, r.random_columns))).items():
        column = frame[name]
        is_undeclared_text = column.dtype == object and not is_declared and name not in settled
        if is_undeclared_text and (advice := text_advice(name, labels := distinct(column[used]))):
            warn(
                f"{advice} For now it is a factor with {len(labels)} levels. If that is meant, write {as_factor(name)}."
            )
        else:
            factors[name] = column
    # A text response is checked where it is coded, but one inside I() is not.
    factors |= {name: frame[name] for name in recipes[0].response_columns if name != recipes[0].response.text}
    for name, column in factors.items():
        if column.dtype.kind in "OU":
            warn_of_slips(name, column[used])


def warn_of_powers(formula: Formula) -> None:
    """Outside I(), a power crosses terms, and one term crossed with itself is unchanged."""
    for text in [formula.fixed, *(term.effects for term in formula.random)]:
        for term, power in bare_powers(text):
            warn(f"In a formula, {term}^{power} is the same as {term}. For the power, write I({term}^{power}).")
