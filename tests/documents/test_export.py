"""Tables for a paper."""

import re

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import INTERCEPT

import bayesmix as bmx

TABLE = pd.DataFrame({"p_value": [1.23456789e-8, float("inf"), None]}, index=["=a|b", "<b>$5 & 10%", "[x]\\y"])


def test_text_stays_text():
    assert bmx.export(TABLE, digits=3).splitlines()[2:] == [
        r"| =a\|b | 1.23e-08 |",
        r"| &lt;b>\$5 &amp; 10% | inf |",
        r"| \[x\]\\y |  |",
    ]
    assert bmx.export(TABLE, format="latex", digits=3).splitlines()[2:7] == [
        r" & p\_value \\",
        r"\hline",
        r"=a\textbar{}b & $1.23 \times 10^{-8}$ \\",
        r"\textless{}b\textgreater{}\$5 \& 10\% & $\infty$ \\",
        r"{[}x{]}\textbackslash{}y &  \\",
    ]
    assert bmx.export(TABLE, format="csv").splitlines()[1] == "'=a|b,1.23456789e-08"


def test_files(sleep, tmp_path):
    fit = bmx.Model(INTERCEPT, sleep).fit()
    bmx.export(fit, tmp_path / "fit.csv")
    assert_allclose(pd.read_csv(tmp_path / "fit.csv", index_col=0), fit.coefficients, rtol=1e-12)
    assert "| model | maic | caic |" in bmx.export(bmx.compare([fit]), tmp_path / "models.md")
    with pytest.raises(ValueError, match="suffix"):
        bmx.export(fit, tmp_path / "fit.docx")


def test_a_comparison_keeps_its_flags():
    model = bmx.Model("y ~ log(base) + (1 | subject)", bmx.load_data("epil"), "negativebinomial")
    assert "| caic: There are few rows" in bmx.export(bmx.compare({"counts": model}))


@pytest.mark.parametrize("format", ["markdown", "latex"])
def test_labels_are_not_rounded(format):
    text = bmx.export(pd.Series([1.23456, 2], [2020.25, 0.1 + 0.2]), format=format, digits=2)
    assert re.findall(r"\d[\d.]*", text)[-4:] == ["2020.25", "1.2", "0.3", "2"]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "table.md"
    path.write_text("old")
    with pytest.raises(UnicodeEncodeError):
        bmx.export(TABLE.rename(columns={"p_value": "\ud800"}), path)
    assert [own.read_text() for own in tmp_path.iterdir()] == ["old"]
    (link := tmp_path / "link.md").symlink_to(path)
    assert bmx.export(TABLE, link) == path.read_text()
