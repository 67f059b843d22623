"""Tall bases, operators and linear solvers on distributed vectors."""
