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


def curves() -> pd.DataFrame:
    """Forty sine waves of 50 rows, each with its own phase."""
    rng = np.random.default_rng(0)
    level = np.arange(40).repeat(50)
    x = rng.random(len(level))
    y = rng.normal(np.sin(6 * x + rng.normal(size=40)[level]), 0.3)
    return pd.DataFrame({"y": y, "x": x, "f": np.char.add("f", level.astype(str))})


DESIGNS = {
    "pupils": pupils,
    "ratings": lambda: ratings(200_000, 10_000, 10_000),
    "fewer ratings": lambda: ratings(100_000, 5000, 3000),
    "binary ratings": lambda: ratings(100_000, 5000, 3000, is_binary=True),
    "maximal": maximal,
    "wide": wide,
    "curves": curves,
}
