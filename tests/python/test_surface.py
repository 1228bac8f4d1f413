"""The public names: one meaning for each, the same in Rust, and all of them in the manual."""

import inspect
import json
import re

import polars_sae as sae
import pytest
import reference
from fits import BAYES, FITS
from polars_sae import _fit, _native
from support import ROOT, quietly

#: Names with more than one default, and why.
VARYING = {
    "method": "each estimator has its own methods",
    "huber": "a Fay-Herriot fit is robust only on request",
    "replicates": "a survey's are columns",
    "draws": "also the frame of them",
    "mse": "also a column of `benchmark`",
    "y": "`compare_direct` reads a result's columns",
    "variance": "`compare_direct` reads a result's columns",
    "by": "a model's own areas are None, and the whole population is no keys",
}


def functions():
    for name, value in reference.public():
        if not inspect.isclass(value) or value is sae.Survey:
            yield name, value
        if inspect.isclass(value) and not issubclass(value, Exception):
            members = inspect.getmembers(value, callable)
            yield from ((f"{name}.{own}", each) for own, each in members if own[0] != "_")


def test_an_option_has_one_default():
    defaults = {}
    for _, function in functions():
        for name, parameter in inspect.signature(function).parameters.items():
            if parameter.default is not parameter.empty:
                default = None if parameter.default == () and name != "by" else parameter.default
                defaults.setdefault(name, set()).add(default)
    assert {name for name, values in defaults.items() if len(values) > 1} == set(VARYING)


@pytest.mark.parametrize("name", FITS | BAYES)
def test_python_has_the_defaults_of_rust(name, monkeypatch):
    sent = []
    monkeypatch.setattr(
        _fit, "to_json", lambda options: sent.append(options) or json.dumps(options)
    )
    native = _native.Fit

    def without_defaults(model, source, neighbors, _):
        defaults = inspect.signature(_fit._CLASSES[model].fit).parameters
        usual = {k: [] if p.default == () else p.default for k, p in defaults.items()}
        given = {k: v for k, v in sent[-1].items() if k != "sampling" and v != usual[k]}
        return native(model, source, neighbors, json.dumps(given))

    with quietly():
        expected = (FITS | BAYES)[name]().options
        monkeypatch.setattr(_native, "Fit", without_defaults)
        assert (FITS | BAYES)[name]().options == expected


def test_nothing_is_public_by_accident():
    for module in (sae, sae.bayes, sae.plot):
        assert {name for name in vars(module) if name[0] != "_"} | {"__version__"} == {
            *module.__all__,
            "__version__",
        }


def test_the_reference_is_current():
    assert reference.PAGE.read_text("utf-8") == reference.page(), "run `make reference`"


def test_rust_has_every_name_that_is_not_of_python_alone():
    source = " ".join(
        (ROOT / "src" / name).read_text() for name in ("lib.rs", "bayes.rs", "expr/builders.rs")
    )
    words = set(re.findall(r"\w+", re.sub(r"//.*", "", source)))
    names = [name for name, value in reference.public() if "_errors" not in value.__module__]
    missing = {name for name in names if name.rpartition(".")[2] not in words}
    assert {name for name in missing if not name.startswith("sae.plot.")} == {"sae.scan"}


def test_every_link_of_the_manual_leads_somewhere():
    def anchors(path):
        titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
        return {"", *(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)}

    pages, linked = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")], set()
    for page in pages:
        text = re.sub(r"\$\$.*?\$\$", "", page.read_text("utf-8"), flags=re.DOTALL)
        for file, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", text):
            linked.add(target := (page.parent / (file or page.name)).resolve())
            assert target.exists(), (page.name, file)
            assert not anchor or anchor in anchors(target), (page.name, file, anchor)
    assert set(pages[1:]) <= linked
