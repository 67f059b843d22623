import numpy as np
import pytest

from dili_fem.parallel.team import Team


@pytest.mark.long
@pytest.mark.ranks(2)
def test_a_group_hands_over_more_than_two_gigabytes(comm):
    team = Team(comm, 2)
    mine = np.zeros(2**28 + 1 if comm.rank else 1)
    mine[-1] = 7 + comm.rank
    parts = team.collect({comm.rank: mine})
    team.close()
    assert [(len(p), p[-1]) for p in parts] == ([] if comm.rank else [(1, 7), (2**28 + 1, 8)])
