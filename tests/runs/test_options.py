import pytest

import dili_fem as dili


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": 10**9}, "chains can be at most 10,000, not 1,000,000,000"),
        ({"draws": 10**400}, "draws can be at most"),
        ({"warmup": 10**12}, "warmup can be at most"),
        ({"modes": "false"}, "modes must be True or False"),
        ({"sampler": ["pcn"]}, "Unknown sampler"),
        ({"draws": 2.5}, "draws must be a whole number"),
    ],
)
def test_absurd_options_are_refused_before_the_model_is_built(options, message):
    with pytest.raises(dili.InputError, match=message):
        dili.sample(lambda comm: pytest.fail("built"), **options)
