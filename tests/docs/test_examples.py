"""Every public name's docstring has an example, which runs, and the API page lists the name."""

import doctest
import inspect
import shutil
import sys

import pytest

import jaxeeg
from tests.helpers import ROOT

PUBLIC = {
    **{name: jaxeeg for name in jaxeeg.__all__ if name != "__version__"},
    **dict.fromkeys(jaxeeg.models.__all__, jaxeeg.models),
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstrings_examples_run(name, own, tmp_path, monkeypatch):
    public = getattr(PUBLIC[name], name)
    public = inspect.unwrap(public)
    monkeypatch.chdir(shutil.copytree(own, tmp_path / "study"))
    names = {**vars(sys.modules[getattr(public, "__module__", "jaxeeg")])}
    found = doctest.DocTestFinder(recurse=name == "Decoder").find(public, name, globs=names)
    results = [doctest.DocTestRunner().run(test) for test in found]
    assert sum(r.attempted for r in results) > 0 == sum(r.failed for r in results)


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in jaxeeg.__all__ if f"`{name}" not in page] == []
