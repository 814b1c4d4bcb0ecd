import pytest
from matplotlib import pyplot

from stochepi_jax._papers.figures import Figures
from stochepi_jax._papers.printed import printed_numbers
from tests.support import ignore_accuracy


def test_our_numbers_are_those_of_the_papers_own_formulas():
    ours = [0.99384, 1.5670, 1.5670, 0.90679, 1.55932, 1.53679, -0.3758, 0.0911, 0.24]
    ours += [5 / 7, 0, 4 / 35, 6 / 35]
    rows = list(printed_numbers())
    assert [row.ours for row in rows] == pytest.approx(ours, abs=5e-5)
    assert [row.quantity for row in rows if row.agrees] == ["R0"] * 3 + ["sigma^2 - beta/x"] * 2


@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.slow
def test_every_figure_has_labelled_axes_and_a_legend():
    for drawn in Figures(paths=16, seed=0).by_name().values():
        figure = drawn()
        assert figure.legends
        assert all(ax.get_xlabel() and ax.get_ylabel() and ax.has_data() for ax in figure.axes)
        pyplot.close(figure)


def test_a_folder_that_cannot_be_made_is_refused_at_once(stochepi, tmp_path):
    (tmp_path / "taken").touch()
    done = stochepi("reproduce taken")
    assert done.status == 2
    assert "cannot make the folder" in done.err
