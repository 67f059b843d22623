"""The phases of a run, one a file."""
