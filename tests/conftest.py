import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import bayesmix as bmx

matplotlib.use("agg")
threadpool_limits(1)  # the tests already run side by side
settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, suppress_health_check=HealthCheck)
settings.load_profile("quick")


@pytest.fixture
def sleep():
    return bmx.load_data("sleepstudy")


@pytest.fixture
def cbpp():
    return bmx.load_data("cbpp")


@pytest.fixture
def epil():
    return bmx.load_data("epil")
