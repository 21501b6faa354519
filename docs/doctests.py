"""A step of the manual's build: show the docstrings' examples as code."""

import re

import griffe


class Doctests(griffe.Extension):
    """Only a section called "Examples" is searched for doctests. Elsewhere `>>>` would open three quotations."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)
