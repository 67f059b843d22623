"""The phases of a run, and the loop that takes them in turn."""
