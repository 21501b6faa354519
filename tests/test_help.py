"""`help` on the public names reads well in a terminal."""

import pydoc

import pytest

import momentctl as mc

PUBLIC = [name for name in mc.__all__ if callable(getattr(mc, name))]


@pytest.mark.parametrize("name", PUBLIC)
def test_help_has_a_description_and_no_spelt_out_array_types(name):
    subject = getattr(mc, name)
    assert subject.__doc__
    assert "numpy._typing" not in pydoc.render_doc(subject, renderer=pydoc.plaintext)
