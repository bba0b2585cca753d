"""Where a model comes from: the interface, and a formula behind it. `companion` has a user's graph."""
