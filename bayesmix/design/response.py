"""Turn the response into numbers. Of two text levels, one counts as success."""

import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.design.columns import distinct, plain
from bayesmix.design.labels import describe_spellings, folded, marks_advice, missing_marks, spellings, warn_of_slips
from bayesmix.design.text_dates import date_advice
from bayesmix.design.text_numbers import number_advice
from bayesmix.messages import listing, warn

_YES, _NO = {"yes", "y", "true", "t"}, {"no", "n", "false", "f"}


def code_response(column: pd.Series) -> tuple[Floats, str | None]:
    """The values, and the text level that counts as 1."""
    values = plain(column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column)
    if values.dtype.kind == "f":
        return values.to_numpy(), None
    name, levels = str(column.name), sorted(distinct(values))
    marks, meanings = missing_marks(levels), sorted({folded(level) for level in levels})
    if len(levels) > 2 and len(meanings) == 2 and not marks:
        successes = [level for level in levels if folded(level) == meanings[1]]
        warn(f"{describe_spellings(name, spellings(levels))} They are merged, and {successes[0]!r} counts as success.")
        return values.isin(successes).to_numpy(float), successes[0]
    if len(levels) != 2:
        cure = number_advice(name, levels) or date_advice(name, levels) or (marks_advice(name, marks) if marks else "")
        cure = cure or (describe_spellings(name, clashes) if (clashes := spellings(levels)) else "")
        wanted = f"The response {name!r} must be numeric, or text with two levels, but it has {listing(levels)}."
        raise ValueError(f"{wanted} {cure}".strip())
    warn_of_slips(name, values)
    failure, success = levels
    if folded(failure) in _YES and folded(success) in _NO:  # "Yes" sorts before "no"
        success = failure
    elif folded(failure) > folded(success) or meanings == ["ja", "nein"]:
        warn(
            f"In {name!r}, {success!r} counts as success, because it sorts after {failure!r}. "
            f"For the reverse, make the response I(`{name}` == {failure!r})."
        )
    return (values == success).to_numpy(float), success
