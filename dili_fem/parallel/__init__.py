"""Layouts over ranks, groups of ranks, random streams and errors on all ranks."""
