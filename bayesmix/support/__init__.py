"""Messages, progress, the parallel map, and one adapter for each dependency."""
