"""The data that users bring: other forms give the same fit, and faults get an error that names them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import HERDS, INTERCEPT, SLOPE, assert_same_fit, simulated

import bayesmix as bmx

FORMS = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "duplicate index": lambda d: d.set_axis([7] * len(d)),
    "multi-index": lambda d: d.set_index(["Subject", "Days"], drop=False),
    "text groups": lambda d: d.assign(Subject="s" + d.Subject.astype(str)),
    "numbers as text groups": lambda d: d.astype({"Subject": str}),
    "float groups": lambda d: d.astype({"Subject": float}),
    "huge group numbers": lambda d: d.assign(Subject=d.Subject + 2**60),
    "date groups": lambda d: d.assign(Subject=pd.to_datetime(d.Subject, unit="D")),
    "unused categories": lambda d: d.assign(Subject=pd.Categorical(d.Subject, range(400, 300, -1))),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.astype({"Subject": str}).convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "small integers": lambda d: d.astype({"Days": "uint8"}),
    "dates": lambda d: d.assign(Days=pd.to_datetime(d.Days, unit="D")),
    "durations": lambda d: d.assign(Days=pd.to_timedelta(d.Days, unit="D")),
    "polars": lambda d: pl.from_pandas(d).with_columns(pl.col("Subject").cast(str).cast(pl.Categorical)),
    "dict": lambda d: d.to_dict("list"),
}


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_of_the_data_give_the_same_fit(sleep, form):
    data = FORMS[form](sleep)
    fit = bmx.Model(SLOPE, data).fit()
    plain = bmx.Model(SLOPE, sleep).fit()
    assert_same_fit(fit, plain)
    np.testing.assert_allclose(fit.predict(data), fit.fitted)
    assert fit.model.sample(2, method="laplace").log_likelihood["Reaction"].shape == (4, 2, 180)


@pytest.mark.parametrize(
    "formula",
    [
        "`time (ms)` ~ día.n + I(día.n^2) + (día.n | `the class`)",
        "`time (ms)` ~ (1 + `día.n` | C(`the class`)) + I(`día.n` ** 2) +\n día.n",
        "`time (ms)` ~ lambda + I(lambda * lambda) + (lambda | `the class`)",
    ],
)
def test_awkward_names_and_term_order(sleep, formula):
    data = sleep.set_axis(["time (ms)", "día.n", "the class"], axis=1).assign(**{"lambda": sleep.Days})
    assert_same_fit(bmx.Model(formula, data).fit(), bmx.Model(f"{SLOPE} + I(Days**2)", sleep).fit())


def test_booleans_and_categories_as_covariates(sleep):
    late = sleep.Days > 4
    plain = bmx.Model(f"{INTERCEPT} + late", sleep.assign(late=1.0 * late)).fit()
    unused = pd.Categorical(late.map({False: "no", True: "yes"}), ["never", "no", "yes"])
    for column in (late, late.astype("boolean"), late.astype(object), unused):
        assert_same_fit(bmx.Model(f"{INTERCEPT} + late", sleep.assign(late=column)).fit(), plain)


@pytest.mark.parametrize("change", ["y = y * 1e6", "y = y * 1e-6", "y = y + 1e8", "x = x + 2020", "x = x * 1e-7"])
@pytest.mark.parametrize("seed", [0, 4])
def test_units_change_neither_df_nor_the_boundary(change, seed):
    model = bmx.Model("y ~ x + I(x**2) + (x | g)", simulated(seed, slope_sd=0.15 * seed))
    fit = model.fit()
    moved = model.replace(data=model.data.eval(change)).fit()
    assert moved.singular == fit.singular == (seed == 0)
    assert bmx.caic(moved).df == pytest.approx(bmx.caic(fit).df, abs=1e-3)


def test_missing_values_make_one_mask_and_one_warning():
    data = simulated(0).assign(o=0.1, z=np.arange(40.0) - 5.5).set_axis(range(100, 140))
    for row, column in enumerate(["y", "x", "g", "w", "o"]):
        data[column] = data[column].mask(data.index == 120 + row)
    formula = "y ~ x + scale(log(z)) + offset(o) + (1 | g)"
    with pytest.warns(bmx.BayesmixWarning) as caught:
        fit = bmx.Model(formula, data, weights="w").fit()
    assert len(caught) == 1
    assert caught[0].filename == __file__
    for part in ("11 of 40", "'y'", "'x'", "'g'", "'w'", "'o'", "log(z)"):
        assert part in str(caught[0].message)
    complete = data.dropna().query("z > 0")
    assert fit.residuals.index.equals(complete.index)
    assert_same_fit(fit, bmx.Model(formula, complete, weights="w").fit())


def test_weight_zero_drops_the_row(sleep):
    weights = 1.0 * (sleep.Days < 7) * (sleep.Subject != 308)
    formula = "Reaction ~ scale(Days) + (1 | Subject)"
    fit = bmx.Model(formula, sleep, weights=weights.iloc[::-1]).fit("reml")
    assert_same_fit(fit, bmx.Model(formula, sleep[weights > 0]).fit("reml"))
    assert fit.n_obs == 17 * 7


def test_collinear_columns_are_dropped_by_name(sleep):
    data = sleep.assign(hours=24 * sleep.Days, nothing=0, site="here")
    with pytest.warns(bmx.BayesmixWarning, match=r"'hours', 'nothing', 'site', 'hours \| Subject'"):
        fit = bmx.Model("Reaction ~ Days + hours + nothing + site + I(Days**2) + (Days + hours | Subject)", data).fit()
    assert list(fit.fixed.index) == ["Intercept", "Days", "I(Days ** 2)"]
    assert_same_fit(fit, bmx.Model(f"{SLOPE} + I(Days**2)", sleep).fit())
    np.testing.assert_allclose(fit.predict(data), fit.fitted)


def test_similar_group_labels_get_a_warning(sleep):
    labels = ("s" + sleep.Subject.astype(str)).mask(sleep.index == 0, "S308 ")
    with pytest.warns(bmx.BayesmixWarning, match=r"\['S308 ', 's308'\]"):
        bmx.Model(INTERCEPT, sleep.assign(Subject=labels))


@pytest.mark.parametrize("value", ["1,5", "12 ", "n/a"])
@pytest.mark.parametrize("column", ["Days", "Reaction"])
def test_numbers_as_text(sleep, column, value):
    data = sleep.assign(**{column: sleep[column].astype(str).mask(sleep.index == 5, value)})
    with pytest.raises(ValueError, match=f"'{column}' holds numbers as text, such as '{value}'"):
        bmx.Model(SLOPE, data)


def test_factors_that_look_like_numbers_are_allowed(sleep):
    assert len(bmx.Model("Reaction ~ C(Days)", sleep.astype({"Days": str})).fit().fixed) == 10
    assert len(bmx.Model("use ~ livch", bmx.load_data("contraception"), "bernoulli").fit().fixed) == 4


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("Reaction ~ days", {}, {}, "Did you mean 'Days'"),
        ("Reaction ~ log(Dayz + 1)", {}, {}, "Did you mean 'Days'"),
        ("Reaction ~ (1 | Subjct)", {}, {}, "Did you mean 'Subject'"),
        ("Reaction ~ sqr(Days)", {}, {}, "Did you mean 'sqrt'"),
        (SLOPE, {}, {"family": "gausian"}, "Did you mean 'gaussian'"),
        (SLOPE, {}, {"weight": "Days"}, "Did you mean 'weights'"),
        (SLOPE, {"Days": np.inf}, {}, "'Days' is infinite"),
        ("Reaction ~ log(Days)", {}, {}, r"'log\(Days\)' is infinite"),
        (SLOPE, {"Days": None}, {}, "Every value is missing in 'Days'"),
        (SLOPE, {"Reaction": 3}, {}, "'Reaction' is constant"),
        (SLOPE, {}, {"family": "poisson"}, "'Reaction' must hold whole numbers"),
        (SLOPE, {"Reaction": np.arange(180) - 1}, {"family": "poisson"}, "'Reaction'.*negative.*-1"),
        (SLOPE, {"Reaction": np.arange(180)}, {"family": "gamma"}, "'Reaction'.*positive"),
        (SLOPE, {"Reaction": np.arange(180)}, {"family": "bernoulli"}, "'Reaction'.*only 0 and 1"),
        (SLOPE, {"Reaction": np.arange(180)}, {"family": "binomial"}, r"p\(successes, trials\)"),
        (SLOPE, {"Reaction": ["no", "yes"] * 90}, {}, "family='bernoulli'"),
        ("p(Days, 5) ~ 1", {}, {"family": "binomial"}, "'Days'.*no more successes than trials"),
        ("p(Days, 9) ~ 1", {}, {}, "family='binomial'"),
        (SLOPE, {"Subject": 1}, {}, "'Subject' has one level"),
        (INTERCEPT, {"Subject": range(180)}, {}, "cannot be told from the errors"),
        (SLOPE, {}, {"weights": -np.ones(180)}, "negative"),
        (SLOPE, {}, {"weights": [1, 2]}, "each of the 180 rows"),
        (f"{SLOPE} + (1 | Subject)", {}, {}, "'Intercept' twice"),
        ("Reaction ~ Days | Subject", {}, {}, "own parentheses"),
        ("Reaction ~ Days:(1 | Subject)", {}, {}, "stand alone|Cannot evaluate"),
        ("Reaction ~ (Days | Subject", {}, {}, r"'\)' is missing"),
        ("Reaction ~ Days +", {}, {}, "no term after"),
        ("Reaction", {}, {}, "one '~'"),
        ("Reaction ~ (1 | Subject + Days)", {}, {}, "must be a column"),
    ],
)
def test_faults_are_named_before_any_fitting(sleep, formula, change, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bmx.Model(formula, sleep.assign(**change), **options)


def test_misspelt_methods(cbpp):
    model = bmx.Model(HERDS, cbpp, "binomial")
    with pytest.raises(ValueError, match="Did you mean 'reml'"):
        model.fit("REML")
    with pytest.raises(ValueError, match="Did you mean 'yu_yau'"):
        bmx.caic(model.fit(), "yu-yau")
    with pytest.raises(TypeError, match="Did you mean 'family'"):
        model.replace(famly="poisson")


def test_a_group_is_known_whatever_other_labels_come_with_it(sleep):
    data = sleep.assign(dose=pd.factorize(sleep.Subject)[0] / 2)
    data["start"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.dose, "D")
    for group in ("dose", "start"):
        fit = bmx.Model(f"Reaction ~ Days + (1 | {group})", data).fit()
        assert fit.predict(data.iloc[:1]).item() == pytest.approx(fit.fitted.iloc[0])


def test_names_that_differ_only_in_punctuation(sleep):
    data = sleep.assign(a=sleep.Days, b=100 + np.arange(180) % 7)
    awkward = data.rename(columns={"a": "CD4+", "b": "CD4-"})
    model = bmx.Model("Reaction ~ scale(`CD4+`) + scale(`CD4-`) + offset(`CD4-`)", awkward)
    fit = model.fit()
    expected = bmx.Model("Reaction ~ scale(a) + scale(b) + offset(b)", data).fit()
    assert list(fit.fixed.index) == ["Intercept", "scale(CD4+)", "scale(CD4-)"]
    np.testing.assert_allclose(fit.fixed, expected.fixed)
    np.testing.assert_allclose(fit.predict(awkward.iloc[:2]), expected.fitted.iloc[:2])
    assert len(bmx.search(model, "maic").table) == 4


def test_a_summary_in_a_formula_is_not_silently_taken_from_new_data(sleep):
    fit = bmx.Model("Reaction ~ I(Days - np.mean(Days))", sleep).fit()
    with pytest.warns(bmx.BayesmixWarning, match=r"mean\(\) is taken from the new data"):
        fit.predict(sleep.iloc[:1])


def test_long_identifiers_stay_apart(sleep):
    labels = [10**17 + int(code) for code in pd.factorize(sleep.Subject)[0]]
    assert len(bmx.Model("Reaction ~ C(id)", sleep.assign(id=labels)).fit().fixed) == 18
    with pytest.warns(bmx.BayesmixWarning, match="missing"):
        model = bmx.Model("y ~ 1 + (1 | id)", pl.DataFrame({"y": sleep.Reaction.to_numpy(), "id": [None, *labels[1:]]}))
    assert len(model.fit().random["id"]) == 18


def test_a_polars_enum_keeps_its_baseline(sleep):
    data = pl.DataFrame({"y": sleep.Reaction.to_numpy(), "f": pl.Series(list("abc") * 60, dtype=pl.Enum(list("cba")))})
    assert list(bmx.Model("y ~ f", data).fit().fixed.index) == ["Intercept", "f[T.b]", "f[T.a]"]


def test_polars_keeps_the_time_zone(sleep):
    # The clocks change within these ten days, so in UTC they are not whole days apart.
    days = pd.date_range("2021-03-24", periods=10, tz="Europe/Berlin")
    data = sleep.assign(day=days[sleep.Days])
    expected = bmx.Model(INTERCEPT, data, errors=bmx.AR(time="Days")).fit()
    for form in (pl.from_pandas(data), pl.from_pandas(data).to_dict()):
        model = bmx.Model(INTERCEPT, form, errors=bmx.AR(time="day"))
        assert str(model.data.day.dt.tz) == "Europe/Berlin"
        assert_same_fit(model.fit(), expected)


def test_unused_polars_columns_may_be_of_any_type(sleep):
    days = pl.col("Days")
    data = pl.from_pandas(sleep).with_columns(
        struct=pl.struct("Days", "Subject"),
        ragged=pl.int_ranges(days),
        array=pl.concat_list("Days", "Subject").list.to_array(2),
        nothing=pl.lit(None),
        wide=days.cast(pl.Int128),
        decimal=days.cast(pl.Decimal(10, 2)),
        binary=days.cast(str).cast(pl.Binary),
        time=pl.time(days),
    )
    fit = bmx.Model(INTERCEPT, data).fit()
    assert_same_fit(fit, bmx.Model(INTERCEPT, sleep).fit())
    np.testing.assert_allclose(fit.predict(data), fit.fitted)
