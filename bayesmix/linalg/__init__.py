"""The penalised normal equations of a mixed model, solved without a dense Z or an n-by-n matrix."""
