from doaflow import estimators


def test_every_public_name_can_be_imported():
    for name in estimators.__all__:
        assert getattr(getattr(estimators, name), "__name__", name) == name
    assert not hasattr(estimators, "estimat")
