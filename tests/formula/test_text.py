"""Text as a plain read_csv leaves it. Each message's advice is followed, and must give the clean data."""

import io
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest

import bayesmix as bmx

Y = np.sin(np.arange(120.0))
X = np.arange(120) % 60 * 987.25 - 2000.5
DATES = pd.Series(pd.date_range("2020-01-01", periods=60, freq="D"))


def frame(values):
    return pd.DataFrame({"y": Y, "x": pd.Series((list(values) * 60)[:120])})


def warning_of(*arguments, **options):
    with pytest.warns(bmx.BayesmixWarning) as caught:
        bmx.Model(*arguments, **options)
    (only,) = caught
    return str(only.message)


def error_of(*arguments, **options):
    with pytest.raises(ValueError, match="'") as caught:
        bmx.Model(*arguments, **options)
    return str(caught.value)


def complaint_of(*arguments):
    with pytest.raises((ValueError, bmx.BayesmixWarning)) as caught:
        bmx.Model(*arguments)
    return str(caught.value)


def follow(message, start, data):
    """Run the code that begins with ``start`` and ends its sentence."""
    return eval(re.search(rf"{re.escape(start)}.*?\)(?=\.( [A-Z]|$))", message)[0], {"data": data, "pandas": pd})


def reread(message, text, **options):
    advised = re.search(r"(?i)read (?:the file|it) with (.*?)(, or |\. [A-Z])", message)[1]
    return pd.read_csv(io.StringIO(text), **options, **eval(f"dict({advised})"))


def styled(decimal, thousands):
    return [f"{x:,.2f}".translate({44: thousands, 46: decimal}) for x in X]


@pytest.mark.parametrize("mark", [None, "-", "n.d.", "#DIV/0!"])
@pytest.mark.parametrize(("decimal", "thousands"), [",.", ".,", ", ", ". ", ".'", (",", ""), (".", "")])
def test_numbers_as_text_get_the_options_that_read_them(decimal, thousands, mark):
    values = [mark or styled(decimal, thousands)[0], *styled(decimal, thousands)[1:]]
    data = frame(values)
    expected = np.r_[np.nan if mark else X[0], X[1:]]
    message = complaint_of("y ~ x", data)
    needs = {"decimal=": decimal == ",", "thousands=": bool(thousands), "na_values=": bool(mark)}
    assert {option: option in message for option in needs} == needs
    np.testing.assert_allclose(follow(message, "pandas.", data), expected)
    if any(needs.values()):
        np.testing.assert_allclose(reread(message, data.to_csv(sep=";"), sep=";").x, expected)


@pytest.mark.parametrize(
    "values",
    [
        [f"${x:,.2f}".replace("$-", "-$") for x in X],
        [f"{x} €" for x in styled(",", "\xa0")],
        [f"{x}%" for x in X],
        [f"{x} kg" for x in X],
        [f" {x}\xa0" for x in X],
        [str(x).replace("-", "\N{MINUS SIGN}") for x in X],
        [*X[:-1], str(X[-1]).replace(".", ",")],
    ],
    ids=lambda values: ascii(values[0]),
)
def test_numbers_that_no_option_reads_get_code_that_does(values):
    message = complaint_of("y ~ x", frame(values))
    assert "Read the file" not in message
    np.testing.assert_allclose(follow(message, "pandas.", frame(values)), X)


def test_a_comma_that_could_be_either_gets_both_cures():
    assert re.search("thousands=','.*decimal=','", error_of("y ~ x", frame(["1,250", "2,500"])))


@pytest.mark.parametrize(
    "layout",
    [
        *["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%m/%d/%y"],
        *["%d %b %Y", "%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%a, %d %B %Y", "%Y-%b-%d", " %d/%m/%Y ", "%d/%m/%Y %H:%M"],
        *["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%dT%H:%M:%S.%f+00:00", "%m/%d/%Y %I:%M %p", "%c"],
        *["%Y年%m月%d日", "%Y-%m-%d %H:%M:%S PST", "%a %b %d %Y"],
    ],
)
def test_dates_as_text(layout):
    data = frame(DATES.dt.strftime(layout))
    converted = follow(warning_of("y ~ x", data), "pandas.to_datetime", data)
    assert (converted.dt.tz_localize(None) == np.tile(DATES, 2)).all()
    for formula in ("y ~ C(x)", "y ~ (1 | x)"):
        bmx.Model(formula, data)


def test_dates_as_text_in_other_places():
    text = DATES.dt.strftime("%d/%m/%Y")
    assert "format='%m/%d/%Y'" in warning_of("y ~ x", frame(text[:10]))
    assert "format='%Y-%m'" in warning_of("y ~ x", frame(["2020-01", "2020-02", "2020-03"]))
    data = frame([".", "00/00/0000", "31/02/2020", *text[3:]])
    assert follow(warning_of("y ~ x", data), "pandas.to_datetime", data).isna().sum() == 6
    assert "to_datetime" in warning_of("y ~ x", frame(["5. Januar 2020", "6. März 2020", "7. Mai 2020"]))
    assert "to_datetime" in error_of("y ~ s(x)", frame(text))
    assert "to_datetime" in error_of("y ~ 1", frame(text), errors=bmx.AR(time="x"))


PLACES = ["y ~ x", "y ~ C(x)", "y ~ (1 | x)"]
SPELLINGS = ["Café au", "café au", "Café  au ", "Café au.", "Café\xa0au", unicodedata.normalize("NFD", "Café au")]


@pytest.mark.parametrize("formula", PLACES)
@pytest.mark.parametrize("kind", [object, "category", "string[pyarrow]"])
@pytest.mark.parametrize("n_labels", [1, 4])
def test_labels_spelt_in_several_ways(formula, kind, n_labels):
    data = frame(["tea", *(f"{n}x{label}" for n in range(n_labels) for label in SPELLINGS)]).astype({"x": kind})
    message = warning_of(formula, data)
    assert r"Cafe\u0301" in message
    merged = follow(message, "data[", data)
    assert merged.nunique() == n_labels + 1
    bmx.Model(formula, data.assign(x=merged))


@pytest.mark.parametrize("formula", PLACES)
@pytest.mark.parametrize("mark", [".", "-", "?", " ", "--", "n.a.", "Missing", "#VALUE!", "-999"])
def test_marks_for_missing_labels(formula, mark):
    data = frame(["a", "b", "c", mark])
    message = warning_of(formula, data)
    assert follow(message, "data[", data).isna().sum() == reread(message, data.to_csv()).x.isna().sum() == 30


@pytest.mark.parametrize(
    "labels",
    [
        *["A1 a2 B1 b3", "A A- A+ B", "AA Aa aa", "A/A A/a a/a", "+ - ++", "* ** ***", "none low high", "Na K Ca"],
        *["NA EU AS", "10-19 20-29 30-39", "2010-11 2011-12", "Jan Feb Mar", "10mg 20mg", "v1.2.3 v1.2.4", "0 1 2 3+"],
        *["cote côte coté", "1-1-1 1-1-2 2-1-1", "08:00 12:00", "Mary1 Mark2", "unknown known"],
        " ".join("abcdefghijklmnopqrstuvwxyzABCD"),
        " ".join(f"{n}a" for n in range(20)),
    ],
)
def test_ordinary_labels_get_no_warning(labels):
    for formula in PLACES:
        bmx.Model(formula, frame(labels.split()))


@pytest.mark.parametrize("levels", [("Yes", "no"), ("yes", "No"), ("TRUE", "false"), ("Y", "n"), (True, "false")])
def test_the_affirmative_is_success(levels):
    fit = bmx.Model("x ~ 1", frame([levels[0], levels[0], levels[1]]), "bernoulli").fit()
    assert fit.fixed.item() == pytest.approx(np.log(2), abs=1e-5)


def test_a_response_spelt_in_several_ways_is_merged():
    with pytest.warns(bmx.BayesmixWarning, match=r"\['YES', 'Yes ', 'yes.'\].*'YES' counts as success"):
        fit = bmx.Model("x ~ 1", frame(["yes.", "Yes ", "YES", "no", "No"]), "bernoulli").fit()
    assert fit.fixed.item() == pytest.approx(np.log(1.5), abs=1e-5)


def test_other_doubts_about_a_text_response():
    data = frame(["Dead", "Dead", "alive"])
    message = warning_of("x ~ 1", data, "bernoulli")
    assert "'alive' counts as success" in message
    fit = bmx.Model(re.search(r"I\(.*\)", message)[0] + " ~ 1", data, "bernoulli").fit()
    assert fit.fixed.item() == pytest.approx(np.log(2), abs=1e-5)
    assert "na_values=['?']" in error_of("x ~ 1", frame(["yes", "no", "?"]), "bernoulli")
    assert "['Yes', 'yes']" in warning_of("I(x == 'yes') ~ 1", frame(["yes", "no", "Yes"]), "bernoulli")


@pytest.mark.parametrize("title", ["", "Sleep study\n", "Sleep study,,\n", "Sleep study\n\nby us\n"])
@pytest.mark.parametrize("separator", [",", ";", "\t", "|"])
def test_a_file_read_in_the_wrong_way(sleep, title, separator):
    text = title.replace(",", separator) + sleep.to_csv(sep=separator, index=False)
    if (not title and separator == ",") or (separator == "," and "by" in title):  # clean, or pandas itself refuses it
        return
    message = error_of("Reaction ~ Days", pd.read_csv(io.StringIO(text)))
    assert ("title row" if title else "wrong separator") in message
    pd.testing.assert_frame_equal(reread(message, text), sleep)


def test_other_columns_that_are_not_there(sleep):
    text = sleep.to_csv(sep=" ", index=False)
    assert reread(error_of("Reaction ~ Days", pd.read_csv(io.StringIO(text))), text).equals(sleep)
    assert "header=0" in error_of("Reaction ~ Days", pd.read_csv(io.StringIO(text), sep=" ", header=None))
    assert "reset_index" in error_of("Reaction ~ (1 | Subject)", sleep.set_index("Subject"))
    assert "likely" not in error_of("Reaction ~ time", sleep.assign(**{"time, ms": 1, "variable": "time"}))
