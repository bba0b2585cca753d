"""The arrays that all estimators share."""
