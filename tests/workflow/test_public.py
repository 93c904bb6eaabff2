"""The public names and signatures, which are promises, and the examples in docstrings and in the manual."""

import dataclasses
import doctest
import importlib
import inspect
import pathlib
import pkgutil
import re

import pytest
from samples import python

import alojax

ROOT = pathlib.Path(__file__).parents[2]
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()]
MODULES = ["", ".losses", ".regularizers", ".constraints", ".prox", ".metrics", ".plot", ".sklearn", ".core"]


def surface():
    for module in (importlib.import_module("alojax" + suffix) for suffix in MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            if dataclasses.is_dataclass(value):
                fields = [field.name for field in dataclasses.fields(value) if not field.name.startswith("_")]
                yield f"{module.__name__}.{name}: {', '.join(fields)}".rstrip()
                computed = (key for key, item in vars(value).items() if isinstance(item, property) and key[0] != "_")
                yield from (f"{module.__name__}.{name}.{key}" for key in computed)
            elif value is alojax.Status:
                codes = [f"{code.name}={code.value}" for code in value]
                yield f"alojax.Status: {', '.join(codes[:8])}"
                yield from (f"alojax.Status.{code}" for code in codes[8:])
            elif inspect.ismodule(value) or value is alojax.StatusWarning:
                yield f"{module.__name__}.{name}"
            else:
                parameters = inspect.signature(value).parameters.values()
                bare = inspect.Signature([p.replace(annotation=inspect.Parameter.empty) for p in parameters])
                yield f"{module.__name__}.{name}{bare}"


def test_public_surface_is_pinned():
    """A line of the file may gain a keyword with a default, and lines may be added. Nothing may go."""
    assert list(surface()) == pathlib.Path(__file__).with_name("public_api.txt").read_text().splitlines()


@pytest.mark.slow
def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(alojax.__path__, "alojax.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 20 and not any(result.failed for result in results)


def test_every_public_function_has_an_example():
    modules = [importlib.import_module("alojax" + suffix) for suffix in MODULES]
    values = [getattr(module, name) for module in modules for name in module.__all__]
    assert not [value for value in values if inspect.isfunction(value) and ">>>" not in value.__doc__]


def test_imports_point_one_way():
    layers = "_jax _checks _operator prox losses regularizers constraints metrics _input core _fast _repair".split()
    layers += "_results _call _estimator plot sklearn _stored".split()
    for file in set((ROOT / "alojax").rglob("*.py")) - {ROOT / "alojax" / "__init__.py"}:
        layer = file.relative_to(ROOT / "alojax").parts[0].removesuffix(".py")
        used = set(re.findall(r"^from alojax(?:\.| import )(\w+)", file.read_text(), re.MULTILINE))
        assert used <= set(layers[: layers.index(layer) + 1]), file


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_of_the_manual(page, tmp_path):
    python("-c", "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), cwd=tmp_path)


def test_only_the_door_and_the_layer_of_jax_ask_for_a_trace():
    asking = {file for file in (ROOT / "alojax").rglob("*.py") if "tracing()" in file.read_text()}
    assert {file.name for file in asking if file.parent.name != "_jax"} == {"door.py"}
