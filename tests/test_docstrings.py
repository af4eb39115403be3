"""Every public name says what it takes and gives, and its example runs."""

import doctest
import inspect
import pkgutil
import re
from importlib import import_module

import pytest

import harhmm

PACKAGES = [m.name for m in pkgutil.walk_packages(harhmm.__path__, "harhmm.") if "._" not in m.name]
MODULES = [harhmm, *map(import_module, PACKAGES)]
PUBLIC = {getattr(module, name): name for module in MODULES for name in module.__all__}
CLASSES = [thing for thing in PUBLIC if inspect.isclass(thing)]
# Their constructors are private, or fields that `Attributes` describes.
MADE_FOR_YOU = ("Recognizer", "Stream", "StageContext", "InputError")


def callables():
    for thing, name in PUBLIC.items():
        if inspect.isfunction(thing):
            yield name, thing, inspect.getdoc(thing)
        if thing in CLASSES:
            if ("__init__" in vars(thing) or name == "HMM") and name not in MADE_FOR_YOU:
                yield name, thing.__init__, inspect.getdoc(thing)
            ours = [own for own in thing.__mro__ if own is thing or "._" in own.__module__]
            for key in {k for own in ours if own.__module__[:6] == "harhmm" for k in vars(own)}:
                method = getattr(thing, key, None) if not key.startswith("_") else None
                is_hook = re.match(r"extra_repr|on_|configure_|\w+_step|set_\w+_request", key)
                if inspect.isroutine(method) and callable(method) and not is_hook:
                    yield f"{name}.{key}", method, inspect.getdoc(method)


def test_arguments_and_results_are_described():
    lacking = []
    for name, function, text in callables():
        signature = inspect.signature(function)
        described = set(
            re.findall(r"\w+", " ".join(re.findall(r"(?m)^ {4}([\w, ]+):", text or "")))
        )
        lacking += [f"{name}: {a}" for a in set(signature.parameters) - described - {"self"}]
        if signature.return_annotation is not None and "Returns:" not in (text or ""):
            lacking.append(f"{name}: its result")
    assert not lacking, "\n".join(lacking)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", CLASSES, ids=lambda kind: kind.__name__)
def test_the_example_runs(kind):
    names = dict(vars(inspect.getmodule(kind)))
    example = doctest.DocTestParser().get_doctest(kind.__doc__, names, kind.__name__, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert (failed, tried > 0) == (0, True)
