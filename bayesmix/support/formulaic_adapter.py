"""Every use of formulaic's internals. `tests/test_adapters.py` says what each must do."""

from typing import Any

from formulaic.formula import StructuredFormula
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval, stateful_transform

__all__ = ["TRANSFORMS", "StructuredFormula", "evaluate", "fitted_levels", "plain_values", "stateful_transform"]


def evaluate(source: str, context: dict[str, Any], state: dict[str, Any]) -> Any:
    """An expression's plain value. Its transforms keep their centres and scales in ``state``."""
    return plain_values(stateful_eval(source, context, {}, state, None))


def plain_values(values: Any) -> Any:
    """What a transform returned, without formulaic's notes on how to encode it."""
    return getattr(values, "__wrapped__", values)


def fitted_levels(spec: Any) -> dict[str, Any]:
    """The levels that a model matrix was first made with, by the source text of each factor."""
    return {source: state["categories"] for source, (_, state) in spec.encoder_state.items() if "categories" in state}
