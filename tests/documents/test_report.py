"""A report is one page, with all that a reader needs, in which users' text stays text."""

import base64
import re
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from support import INTERCEPT, SLOPE, simulated

import bayesmix as bmx

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.BayesmixWarning")
AWKWARD = '<script>alert("x")</script> $a^$ & co'


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.parts = [], []
        self.feed(source)
        self.text = " ".join("".join(self.parts).split())
        self.images = [own["src"] for tag, own in self.tags if tag == "img"]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.parts.append(data)


def test_a_report_of_formulas(sleep, tmp_path):
    data = sleep.assign(Subject=sleep.Subject.astype(str) + AWKWARD)
    models = {AWKWARD: bmx.Model(INTERCEPT, data, priors={"Days": pm.Normal.dist(7, 3)}), "é": bmx.Model(SLOPE, data)}
    result = bmx.compare(models, ["maic", "caic", "loo"], options={"sample": {"draws": 100}}, progressbar=False)
    open_figures = plt.get_fignums()
    bmx.export(result, tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert plt.get_fignums() == open_figures
    assert not [tag for tag, own in page.tags if tag in ("script", "link") or "href" in own]
    assert [base64.b64decode(own.removeprefix("data:image/png;base64,"))[1:4] for own in page.images] == [b"PNG"] * 3
    wanted = [AWKWARD, "é", "1763.94", "Normal(7, 3)", "Greven and Kneib, 2010", f"pymc {pm.__version__}", "400 draws"]
    assert not [words for words in wanted if words not in page.text]
    assert "Watanabe" not in page.text
    seed = int(re.search(r"random_seed=(\d+)", page.text)[1])
    again = bmx.compare(models, "loo", options={"sample": {"draws": 100}}, random_seed=seed, progressbar=False)
    assert again.table["loo"].equals(result.table["loo"])


@pytest.mark.slow
def test_four_graphs_go_to_a_report_with_the_groups_that_decide(tmp_path):
    data = simulated(0, groups=10, size=6, slope_sd=0)
    data.loc[data.g == 4, "y"] += 2.5 * data.x

    def graph(*, has_slopes, is_robust):
        with pm.Model(coords={"site": list("ABCDEFGHIJ")}) as model:
            level = pm.Normal("level", pm.Normal("mean", 0, 5), pm.HalfNormal("sd", 2), dims="site")[data.g]
            slope = pm.Normal("slope", 0, 2)
            if has_slopes:
                slope = (slope + pm.HalfNormal("spread", 1) * pm.Normal("z", dims="site"))[data.g]
            options = {"mu": level + slope * data.x.to_numpy(), "sigma": pm.HalfNormal("sigma", 2), "observed": data.y}
            pm.StudentT("y", nu=4, **options) if is_robust else pm.Normal("y", **options)
        return model

    models = {f"{a}, {b}": graph(has_slopes=a, is_robust=b) for a in (False, True) for b in (False, True)}
    result = bmx.compare(models, ["caic", "loo", "logo"], options={"sample": {"draws": 250}}, random_seed=1)
    assert "E" in result.decisive("loo", by="site").index
    page = Page(bmx.export(result, tmp_path / "report.html"))
    assert re.search(r"LOO: the best model is 'True, \w+'. .*Without site[^.]* 'E'", page.text)
    assert "HalfNormal(0, 2)" in page.text
    assert len(page.images) == 3


def test_other_results_are_pages_too(sleep):
    fit = bmx.Model(INTERCEPT, sleep).fit()
    assert "Fixed effects" in Page(bmx.export(fit, format="html")).text
    table = fit.coefficients.rename({"Days": AWKWARD})
    assert f"{AWKWARD} 10.5 " in Page(bmx.export(table, format="html", digits=3)).text
    found = bmx.study({AWKWARD: fit, "slope": fit.model.replace(SLOPE)}, n=5, random_seed=1)
    assert len(Page(bmx.export(found, format="html")).images) == 1
    shares = bmx.plot_study(found).axes[0].images[0].get_array()
    assert np.array_equal(shares, found.chosen.loc["maic"])
    with pytest.raises(ValueError, match="by= is for the report of a comparison"):
        bmx.export(fit, by="Subject")
