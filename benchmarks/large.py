"""Seeded large designs, in which crossing, covariance parameters, fixed effects or smooths are the cost."""

import numpy as np
import pandas as pd


def pupils(n_schools: int = 400) -> pd.DataFrame:
    """Each school has 150 pupils, seen in four years, and 30 teachers. 3% of the rows are at a school nearby."""
    rng = np.random.default_rng(0)
    pupil = np.arange(600 * n_schools) // 4
    n_rows = len(pupil)
    moves = np.where(rng.random(n_rows) < 0.03, rng.integers(-2, 3, n_rows), 0)
    teacher = 30 * ((pupil // 150 + moves) % n_schools) + rng.integers(30, size=n_rows)
    x = rng.normal(size=n_rows)
    mean = x / 2 + rng.normal(size=150 * n_schools)[pupil] + rng.normal(0, 0.5, 30 * n_schools)[teacher]
    return pd.DataFrame({"y": rng.normal(mean), "x": x, "u": pupil, "v": teacher})


def ratings(n_rows: int, n_users: int, n_items: int, *, is_binary: bool = False) -> pd.DataFrame:
    """Each row pairs a user and an item at random, so that a factorisation fills in."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"u": rng.integers(n_users, size=n_rows), "v": rng.integers(n_items, size=n_rows)})
    data["x"] = rng.normal(size=n_rows)
    mean = (data["x"] + rng.normal(size=n_users)[data["u"]] + rng.normal(size=n_items)[data["v"]]) / 2
    return data.assign(y=(rng.random(n_rows) * (1 + np.exp(-mean)) < 1).astype(int) if is_binary else rng.normal(mean))


def maximal() -> pd.DataFrame:
    """56 subjects see 32 items in a Latin square of three binary factors. Every term varies by subject and by item."""
    rng = np.random.default_rng(0)
    subject = np.arange(56).repeat(32)
    item = np.tile(np.arange(32), 56)
    a, b, c = (np.where((subject + item) // bit % 2, 1.0, -1.0) for bit in (1, 2, 4))
    terms = np.column_stack([a**0, a, b, c, a * b, a * c, b * c, a * b * c])
    slopes = rng.normal([2180, 68, -330, 78, 22, -18, 5, -24], [300, 60, 60, 80, 100, 80, 60, 80], (56, 8))[subject]
    slopes += rng.normal(0, [360, 40, 250, 50, 20, 50, 70, 50], (32, 8))[item]
    y = rng.normal(np.vecdot(terms, slopes), 640)
    return pd.DataFrame({"y": y, "a": a, "b": b, "c": c, "s": subject, "i": item})


def wide() -> pd.DataFrame:
    """20,000 counts, with a fixed factor of 300 levels and a random one of 500."""
    rng = np.random.default_rng(0)
    group = rng.integers(500, size=20_000)
    level = rng.integers(300, size=20_000)
    log_mean = rng.normal(0, 0.5, 300)[level] + rng.normal(0, 0.5, 500)[group]
    return pd.DataFrame({"y": rng.poisson(np.exp(log_mean)), "f": np.char.add("f", level.astype(str)), "g": group})


def many_levels() -> pd.DataFrame:
    """40,000 rows, with a factor of 3,000 levels crossed with one of 200."""
    rng = np.random.default_rng(0)
    group = rng.integers(200, size=40_000)
    level = rng.integers(3000, size=40_000)
    x = rng.normal(size=40_000)
    y = rng.normal(x + rng.normal(size=3000)[level] + rng.normal(size=200)[group])
    return pd.DataFrame({"y": y, "x": x, "f": np.char.add("f", level.astype(str)), "g": group})


def trial(n_subjects: int, n_visits: int) -> pd.DataFrame:
    """Two arms, whose errors grow and lose their correlation from visit to visit. 15% of the visits are missed."""
    rng = np.random.default_rng(0)
    visits = np.arange(n_visits)
    sds = np.linspace(1, 2, n_visits)
    covariance = (0.3 + 0.7 * 0.6 ** np.abs(np.subtract.outer(visits, visits))) * np.outer(sds, sds)
    y = rng.multivariate_normal(0 * sds, covariance, n_subjects, method="cholesky")
    data = pd.DataFrame({"y": y.ravel(), "arm": rng.choice(["a", "b"], n_subjects).repeat(n_visits)})
    data["subject"] = np.char.add("s", np.arange(n_subjects).astype(str)).repeat(n_visits)
    data["visit"] = np.tile(np.char.add("v", visits.astype(str)), n_subjects)
    return data[rng.random(len(data)) > 0.15]


def curves(n_levels: int = 40) -> pd.DataFrame:
    """Sine waves of 50 rows, each with its own phase."""
    rng = np.random.default_rng(0)
    level = np.arange(n_levels).repeat(50)
    x = rng.random(len(level))
    y = rng.normal(np.sin(6 * x + rng.normal(size=n_levels)[level]), 0.3)
    return pd.DataFrame({"y": y, "x": x, "f": np.char.add("f", level.astype(str))})


DESIGNS = {
    "pupils": pupils,
    "ratings": lambda: ratings(200_000, 10_000, 10_000),
    "unequal ratings": lambda: ratings(200_000, 12_000, 9000),
    "fewer ratings": lambda: ratings(100_000, 5000, 3000),
    "binary ratings": lambda: ratings(100_000, 5000, 3000, is_binary=True),
    "maximal": maximal,
    "wide": wide,
    "many levels": many_levels,
    "trial": lambda: trial(300, 8),
    "larger trial": lambda: trial(1000, 10),
    "curves": curves,
}
