"""Names and predictions for a model that has only variables, as any graph does."""
