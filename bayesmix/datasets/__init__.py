"""Classic data sets, each with its source."""

from importlib.resources import files

import pandas as pd

from bayesmix.support.messages import check_choice

SOURCES = {
    "cbpp": "Lesnoff et al. (2004), as distributed in the R package lme4",
    "contraception": "Bangladesh Fertility Survey (1988), as distributed in the R package mlmRev",
    "dyestuff2": "Box and Tiao (1973), as distributed in the R package lme4",
    "epil": "Thall and Vail (1990), as distributed in the R package MASS",
    "grouseticks": "Elston et al. (2001), as distributed in the R package lme4",
    "mcycle": "Silverman (1985), as distributed in the R package MASS",
    "orthodont": "Potthoff and Roy (1964), as distributed in the R package nlme",
    "pastes": "Davies and Goldsmith (1972), as distributed in the R package lme4",
    "penicillin": "Davies and Goldsmith (1972), as distributed in the R package lme4",
    "sleepstudy": "Belenky et al. (2003), as distributed in the R package lme4",
}


def load_data(name: str) -> pd.DataFrame:
    """Load a bundled data set.

    Parameters
    ----------
    name
        ``"cbpp"``, ``"contraception"``, ``"dyestuff2"``, ``"epil"``, ``"grouseticks"``, ``"mcycle"``,
        ``"orthodont"``, ``"pastes"``, ``"penicillin"`` or ``"sleepstudy"``. In ``"cbpp"``, ``period`` is a number,
        where R has a factor, so write ``C(period)`` for the same model.

    Returns
    -------
    DataFrame
        A new frame, with its citation in ``attrs["source"]``.

    Examples
    --------
    >>> bmx.load_data("sleepstudy").head(2)
       Reaction  Days  Subject
    0   249.560     0      308
    1   258.705     1      308
    """
    check_choice("data set", name, SOURCES)
    with files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        data = pd.read_csv(file)
    data.attrs["source"] = SOURCES[name]
    return data
