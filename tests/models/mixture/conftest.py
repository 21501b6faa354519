import pytest


@pytest.fixture(autouse=True)
def uncompiled(no_compiler):
    """These models are quicker to run than to compile."""
