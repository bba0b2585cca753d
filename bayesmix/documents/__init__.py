"""Results as files: tables for a paper, and a report."""
