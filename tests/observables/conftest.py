import pytest

from support.exact_observables import H3, holding_unrestricted, unrestricted


@pytest.fixture(scope="package")
def h3_field():
    return unrestricted(H3)


@pytest.fixture(scope="package")
def h3(h3_field):
    return holding_unrestricted(H3, h3_field)
