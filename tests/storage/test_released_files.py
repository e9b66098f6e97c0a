"""Files that 0.2.0 wrote open whole, and today's code gives that release's numbers."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmar as jm
from tests.fixtures import recipes

pytestmark = pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
EXPECTED = json.loads((recipes.FOLDER / "expected-2.json").read_text("utf-8"))


@pytest.mark.parametrize("name", EXPECTED)
def test_a_file_of_format_2_opens_and_is_saved_again(name, tmp_path):
    old = jm.load(recipes.FOLDER / f"{name}-2.npz")
    old.save(tmp_path / "again")
    again = jm.load(tmp_path / "again")
    for results in (old, again):
        assert_allclose(recipes.numbers(name, results), EXPECTED[name]["saved"], rtol=1e-7)
    assert repr(again) == repr(old)
    assert again.warnings == old.warnings


@pytest.mark.parametrize("name", [name for name in EXPECTED if "refitted" in EXPECTED[name]])
def test_it_keeps_its_options_for_a_refit(name):
    found = recipes.numbers(name, jm.load(recipes.FOLDER / f"{name}-2.npz"), refit=True)
    # A pool is refitted with today's candidates, so only its best model, which comes last, is kept.
    kept = slice(-7 if name == "auto" else 0, None)
    assert_allclose(found[kept], EXPECTED[name]["refitted"][kept], rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("name", EXPECTED)
def test_every_field_of_format_3_has_a_name(name, tmp_path):
    def positional(node):
        """The types of whatever sits in a tuple, where only its place would say what it is."""
        if isinstance(node, dict):
            for _, child in node.get("fields", []):
                if node["type"] == "tuple" and isinstance(child, dict):
                    yield child["type"]
                yield from positional(child)

    jm.load(recipes.FOLDER / f"{name}-2.npz").save(tmp_path / "fit.npz")
    with np.load(tmp_path / "fit.npz") as archive:
        header = json.loads(str(archive["header"]))
    assert header["version"] == 3
    assert header["fit"]["type"] != "tuple"
    assert set(positional(header["fit"])) <= {"Member", "array"}
