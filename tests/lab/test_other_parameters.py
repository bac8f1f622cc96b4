"""A sample of the notebooks away from their defaults. Their cells run in this process."""

import matplotlib.pyplot as plt
import nbformat
import pytest
from harness import claims
from reference import ROOT

from sapalm_lib import lab

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(lab, "save_figure", lambda figure, *_, **__: plt.close(figure))

    def run(name, **parameters):
        (path,) = ROOT.glob(f"notebooks/*_{name}.ipynb")
        first, *cells = (c.source for c in nbformat.read(path, 4).cells if c.cell_type == "code")
        exec(first, namespace := {"display": print})
        assert parameters.keys() <= namespace.keys()
        exec("\n".join(cells), namespace | parameters | {"output": str(tmp_path)})
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_example_of_ones_own_problem_works_at_other_seeds(run, seed):
    printed = run("own_problem", seed=seed)
    assert "Holds" in printed
    assert "Does not hold" not in printed


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("saddle", {"epochs": 8, "seeds": 2}),
        ("recovery", {"n": 60, "noise": 6.0, "seeds": 1}),
        ("own_problem", {"lam": 80.0}),
    ],
)
def test_a_claim_that_fails_at_other_parameters_is_reported(run, name, parameters):
    assert "Does not hold here" in run(name, **parameters)


def test_the_quickstart_says_when_every_component_dies(run):
    assert "0 components use 0 to 0" in run("quickstart", lam=1e6)


def test_a_claim_fails_only_where_it_must_hold(capsys):
    claims.check({"it rains": False, "it is wet": True}, must_hold=False)
    assert capsys.readouterr().out == "Does not hold here: it rains.\nHolds: it is wet.\n"
    with pytest.raises(AssertionError, match="it rains"):
        claims.check({"it rains": False}, must_hold=True)
