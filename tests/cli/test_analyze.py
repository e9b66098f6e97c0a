from matplotlib.image import imread

from jaxmar.cli import main
from tests.helpers import output_of, start_python


def test_the_example_prints_a_report_and_saves_a_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["analyze", "--example", "oil"]) == 0
    output = capsys.readouterr().out
    for part in ("ranked by BIC", "MAR(2, 1) with StudentT errors", "2020-02-01", "2021-01-01"):
        assert part in output
    assert imread(tmp_path / "jaxmar-oil.png").std() > 0


def test_help_does_not_import_jax():
    code = """
    import contextlib, sys
    from jaxmar.cli import main
    with contextlib.suppress(SystemExit):
        main(["--help"])
    print("jax" in sys.modules)
    """
    output = output_of(start_python(code))
    assert "analyze" in output
    assert output.endswith("False\n")
