"""The functions and the flag."""

import subprocess
import sys

import matplotlib
import pytest

import fastse
from fastse.cli import main
from tests.engine.builders import case


@pytest.fixture(scope="module")
def result():
    return fastse.estimate(case("ieee14"), fastse.simulate(case("ieee14"), bad_data=["p_bus3"]))


def test_plot_is_a_figure_that_a_notebook_can_show(result):
    before = matplotlib.rcParams["font.size"]
    figure = fastse.plot(result, "largest_residuals")
    assert figure.axes[0].patches[0].get_width() == pytest.approx(abs(result.normalized_residuals).max())
    assert "p_bus3" in figure._repr_svg_()
    assert matplotlib.rcParams["font.size"] == before
    with pytest.raises(fastse.InputError, match="one of residuals, largest_residuals, voltages"):
        fastse.plot(result, "pie")
    with pytest.raises(fastse.InputError, match="result of an analysis, not Network"):
        fastse.plot(result.network)


def test_same_result_gives_the_same_page(result, tmp_path):
    for name in "ab":
        fastse.write_report(result, tmp_path / f"{name}.html")
    assert (tmp_path / "a.html").read_bytes() == (tmp_path / "b.html").read_bytes()


def test_import_leaves_matplotlib_alone():
    subprocess.run(
        [sys.executable, "-c", "import sys, fastse.cli; assert 'matplotlib' not in sys.modules"], check=True
    )


@pytest.mark.parametrize("command", ["estimate", "coestimate", "diagnose", "observe", "losses"])
def test_flag(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(["simulate", "ieee14", "--out", "scan.csv"])
    assert main([command, "ieee14", "scan.csv", "--report", "out.html"]) == 0
    assert "Made by fastse from ieee14, scan.csv." in (tmp_path / "out.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--report absent/out.html", "its folder does not exist"),
        ("--report out.pdf", "must end in .html"),
        ("--report out.html --out out.html", "would overwrite"),
        ("--out absent/out.json", "its folder does not exist"),
        ("--report out.html", "needs the 'plot' extra"),
        ("--out out.xlsx", "needs the 'excel' extra"),
    ],
)
def test_output_is_refused_before_the_inputs_are_read(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for module in ("matplotlib", "openpyxl") if "extra" in message else ():
        monkeypatch.setitem(sys.modules, module, None)
    assert main(["estimate", "ieee14", "absent.csv", *flags.split()]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
