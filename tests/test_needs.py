"""What a machine lacks skips a test, but never in CI, and never hides another error."""

import pytest

from tests import needs

MISSING = ModuleNotFoundError("No module named 'not_a_package'", name="not_a_package")


@pytest.fixture(autouse=True)
def one_optional_package(monkeypatch):
    monkeypatch.setattr(needs, "OPTIONAL", {"not_a_package"})
    monkeypatch.delenv("LAL_JAX_LACK_NOTHING", raising=False)


def test_a_missing_package_skips_only_the_test_that_calls_it():
    model = needs.optional("not_a_package.models").Model
    with pytest.raises(pytest.skip.Exception, match="not_a_package"):
        model()
    with pytest.raises(pytest.skip.Exception, match="not_a_package"):
        needs.explain(MISSING)


def test_other_errors_are_not_explained_away():
    needs.explain(ModuleNotFoundError("No module named 'misspelt'", name="misspelt"))
    needs.explain(ValueError("shapes differ"))


def test_nothing_skips_where_nothing_may_be_lacking(monkeypatch):
    monkeypatch.setenv("LAL_JAX_LACK_NOTHING", "1")
    needs.explain(MISSING)
    with pytest.raises(ModuleNotFoundError):
        needs.optional("not_a_package")
    with pytest.raises(pytest.fail.Exception, match="several devices"):
        needs.devices(10**6)
