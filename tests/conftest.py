import os
import signal

import pytest
from hypothesis import settings

from benchmark_data import MissingDataError

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """The workers fill the cores already, so further BLAS threads would only spin."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """A test that lacks its public data is skipped, except in CI."""
    try:
        return (yield)
    except MissingDataError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))


@pytest.fixture(autouse=True, scope="session")
def interruptible():
    """A job that was started in the background ignores SIGINT, which the tests of Ctrl-C need."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
