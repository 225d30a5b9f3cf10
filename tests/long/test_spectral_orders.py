"""The spectral method's orders in 1D to 3D, periodic and between walls. The short tests try one."""

import pytest

from tests.transport import test_spectral as short


@pytest.mark.parametrize("seed", range(6))
def test_in_space(seed):
    short.test_the_order_in_space_rises_without_limit(seed)


@pytest.mark.parametrize("seed", range(6))
def test_in_time(seed):
    short.test_fixed_steps_are_of_fourth_order_under_random_laws(seed)
