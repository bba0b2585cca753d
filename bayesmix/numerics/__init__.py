"""Linear algebra, derivatives and searches. Nothing here knows what a model is."""
