import subprocess
import sys

import pytest

from jaxmig import InputError, plot


@pytest.mark.parametrize(
    ("name", "start"), [("a.png", b"\x89PNG"), ("a.SVG", b"<?xml"), ("new/a.pdf", b"%PDF")]
)
def test_the_suffix_chooses_the_format(name, start, flows, ax, tmp_path):
    plot.save(plot.corridors(flows, ax=ax), tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize("name", ["a.csv", "png", "a.png.gz"])
def test_other_suffixes_are_refused(name):
    with pytest.raises(InputError, match=r"\.png, \.svg or \.pdf"):
        plot.file_format(name)


def test_a_failed_drawing_leaves_the_old_file(ax, tmp_path):
    path = tmp_path / "a.svg"
    path.write_text("old")
    ax.set_title(r"$\nonsense$")
    with pytest.raises(ValueError, match="nonsense"):
        plot.save(ax, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_panels_fill_one_figure_row_by_row():
    first, second, third = axes = plot.panels(3, columns=2, title="All")
    assert first.figure.axes == axes
    assert first.figure.get_suptitle() == "All"
    assert first.get_position().x1 < second.get_position().x0
    assert third.get_position().y1 < first.get_position().y0


def test_no_pyplot_no_jax_and_no_setting_changed(tmp_path):
    script = """
import sys, matplotlib, pandas
before = dict(dict.items(matplotlib.rcParams))
from jaxmig import plot
table = pandas.DataFrame([[0, 1], [2, 0]])
left, right = plot.panels(2)
plot.chord(table, ax=left)
plot.save(plot.heat_map(table, ax=right), "a.png")
assert dict(dict.items(matplotlib.rcParams)) == before
assert not {"matplotlib.pyplot", "jax"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert (tmp_path / "a.png").exists()


def test_without_axes_pyplot_gets_a_figure(flows):
    from matplotlib import pyplot

    ax = plot.corridors(flows)
    assert pyplot.gcf() is ax.figure
    pyplot.close(ax.figure)
