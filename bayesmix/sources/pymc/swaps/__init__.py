"""`Model.replace` for a user's graph."""
