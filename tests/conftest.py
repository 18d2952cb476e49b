import os

import pytest
from hypothesis import settings

from benchmark_data import MissingDataError

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """A test that lacks its public data is skipped, except in CI."""
    try:
        return (yield)
    except MissingDataError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))
