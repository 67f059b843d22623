"""The gradient of several experiments in one pass over the mesh."""

import numpy as np
import ufl

from dili_fem.fem.forms import compiled, derivative
from dili_fem.fem.symbols import Symbols, total
from dili_fem.parallel.layout import Array


class Batch:
    """`Σ ∂/∂m F(u_k; λ_k)` as one form, so that a cell's geometry and unknowns are worked out once.

    `lagrangian` is the residual, tested with the symbols' multiplier.
    """

    SIZE, LEAST = 8, 6  # experiments in the form, and the fewest that repay compiling it

    def __init__(self, symbols: Symbols, lagrangian: ufl.Form) -> None:
        self._unknowns, self._zero = symbols.unknowns, np.zeros(symbols.stack.local)
        self._slots = [(symbols.parts(), symbols.parts()) for _ in range(self.SIZE)]
        usual = [*symbols.u.functions, *symbols.multiplier.functions]
        renamings = [
            dict(zip(usual, [*u.functions, *multiplier.functions], strict=True))
            for u, multiplier in self._slots
        ]
        forms = [derivative(lagrangian, function) for function in self._unknowns.functions]
        self._forms = [
            None if form is None else compiled(total([ufl.replace(form, r) for r in renamings]))
            for form in forms
        ]

    def add_gradient(
        self, states: list[Array], multipliers: list[Array], gradient: list[Array]
    ) -> None:
        for first in range(0, len(states), self.SIZE):
            for k, (u, multiplier) in enumerate(self._slots, first):
                u.set(states[min(k, len(states) - 1)])
                multiplier.set(multipliers[k] if k < len(states) else self._zero)
            self._unknowns.add_gradient(self._forms, gradient)
