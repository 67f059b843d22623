import pytest
from toys import bent

import dili_fem as dili


def with_quantity(comm, function):
    problem = bent(comm)
    return dili.Problem(problem.prior, problem.forward, problem.likelihood, {"q": function})


def test_a_quantity_is_compared_in_its_own_units(comm):
    short = {"warmup": 2, "draws": 2, "chains": 1, "starts": 0, "progress": False}
    tiny = dili.sample(with_quantity(comm, lambda u, m: 1e-13 * m[0]), **short)
    with pytest.raises(dili.InputError, match="definition of a quantity has changed"):
        dili.resume(tiny.folder, with_quantity(comm, lambda u, m: 2e-13 * m[0]), progress=False)

    def round_off(step):
        return with_quantity(comm, lambda u, m: (1e15 * m)[::step].cumsum()[-1] - 1e15 * m.sum())

    huge = dili.sample(round_off(1), **short)
    assert dili.resume(huge.folder, round_off(-1), draws=3, progress=False).summary["draws"] == 3
