"""Every CPU backend gives the same bits from packed calls."""

import pytest

from tarp_gpu.backends.base import Options
from tarp_gpu.backends.cpu.backend import NumpyBackend
from tarp_gpu.backends.native import build
from tarp_gpu.backends.native.backend import NativeBackend
from tests import call_cases


@pytest.fixture(params=["numpy", *build.WIDTHS])
def backend(request):
    if request.param == "numpy":
        return NumpyBackend(Options("numpy"))
    modules = request.getfixturevalue("modules")
    if request.param not in modules:
        pytest.skip("not on this processor")
    return NativeBackend(Options("numpy"), modules[request.param])


@pytest.mark.parametrize(("n", "width"), [(2, 1), (255, 17), (1025, 260), (9001, 7), (70, 8200)])
def test_products_are_exact(backend, n, width):
    call_cases.check_products(backend, n=n, width=width)


def test_no_sum_overflows_with_more_people_than_any_cohort(backend):
    call_cases.check_no_overflow(backend, count=3_000_000)


def test_the_walk_is_coordinate_ascent(backend):
    call_cases.check_walk(backend)
