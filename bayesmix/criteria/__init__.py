"""Information criteria, a file each."""
