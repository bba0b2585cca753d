"""Estimators that resist outliers by weighting rows and clusters."""
