"""Refuse a term that is too large, before its columns are built."""

MAX_COLUMNS = 10_000  # their cross-products are dense, and take 800 MB
MAX_DESIGN_ENTRIES = 500_000_000  # rows times columns, which is 4 GB, and a fit holds a few copies
MAX_CORRELATED = 200  # effects of one level, which have 20,000 correlations


def check_size(what: str, n_rows: int, n_columns: int, advice: str) -> None:
    if n_columns > MAX_COLUMNS or n_rows * n_columns > MAX_DESIGN_ENTRIES:
        raise ValueError(
            f"{what} would take {n_columns:,} columns of {n_rows:,} rows. The limits are {MAX_COLUMNS:,} columns, and "
            f"{MAX_DESIGN_ENTRIES:,} entries. {advice}"
        )


def check_correlated(factor: str, n_effects: int) -> None:
    if n_effects > MAX_CORRELATED:
        raise ValueError(
            f"Each level of {factor!r} would have {n_effects:,} correlated effects, and the limit is {MAX_CORRELATED}. "
            f"For one variance within its levels, write (1 | {factor}:f) in place of (f | {factor})."
        )
