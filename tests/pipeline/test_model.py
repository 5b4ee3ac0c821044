"""No sequence of user actions loses a second, or doubles one without a warning."""

import pytest
from user_model import play


@pytest.mark.parametrize("seed", range(4))
def test_the_export_holds_what_the_model_says(tmp_path, seed):
    assert play(tmp_path, seed, n_rounds=20)["clean"]
