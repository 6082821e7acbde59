"""Tests and doctests keep compiled code in a cache of their own, shared by one run's processes."""

import os

import pytest


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXLIK_CACHE_DIR", str(shared / "cache"))
        patch.delenv("JAXLIK_CACHE_MB", raising=False)
        yield
