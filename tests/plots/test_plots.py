import io

import numpy as np
import pytest
from matplotlib.backends.backend_pdf import PdfPages
from support import KEY, START, least_squares

import hybrid_optax as hx

pytestmark = pytest.mark.slow


def swept(**axes):
    def make(step, scale):
        return hx.methods.sgd(least_squares(), epochs=2, step_size=step * scale)

    return hx.sweep(make, least_squares(), START, KEY, hx.grid(**axes), 3, 4)


@pytest.fixture(scope="module")
def curve():
    with pytest.warns(RuntimeWarning, match="out of range"):
        return swept(step=[0.1, 0.01, 0.001, -1], scale=[1.0])


@pytest.fixture(scope="module")
def runs(curve):
    return curve.best().result


def test_compare_shows_the_medians_and_keeps_names_as_text(runs):
    results = {"_$x^$": runs, "sgd": runs}
    figure = hx.plots.compare(results, 24, local_minima={"_$x^$": 1e3}, title="$^$")
    figure.savefig(io.BytesIO(), format="svg")
    assert [text.get_text() for text in figure.legends[0].get_texts()] == list(results)
    x, y = figure.axes[1].lines[0].get_data()
    np.testing.assert_allclose([x, y], [[0, 0.5, 1, 1.5, 2], np.median(runs.history.grad_norm, 0)])


def test_equal_lines_differ_without_colour():
    runs = hx.run(hx.methods.sgd(least_squares(), epochs=2), least_squares(), START, KEY, 40)
    lines = hx.plots.compare(dict.fromkeys("abcdefghi", runs)).axes[0].lines
    marked = [record for line in lines for record in line.get_markevery()]
    assert len({line.get_marker() for line in lines}) == 9 and len(set(marked)) == len(marked)


def test_the_caption_states_the_seeds_and_the_minima(runs):
    figure = hx.plots.compare({"a": runs}, reference_loss=-2.0, local_minima={"a": -1.0})
    caption = figure.legends[0].get_title().get_text()
    assert all(part in caption for part in ("3 seeds", "f* = -2,", "f = -1: a"))
    assert list(figure.axes[0].lines[-1].get_ydata()) == [0.5, 0.5]
    with pytest.raises(ValueError, match="`local_minima` names .'b'."):
        hx.plots.compare({"a": runs}, local_minima={"b": 1.0})


def test_no_type_3_fonts(runs):
    figure, alone, page = hx.plots.compare({"a": runs}), io.BytesIO(), io.BytesIO()
    figure.savefig(alone, format="pdf")
    assert b"/FontFile2" in alone.getvalue() and b"/Type3" not in alone.getvalue()
    with PdfPages(page) as pages:  # Its fonts are the user's choice.
        pages.savefig(figure)
    assert b"/Type3" in page.getvalue()


def test_a_curve_marks_the_best_and_the_failed(curve):
    axes = hx.plots.sweep(curve, "loss").axes[0]
    line, failed = axes.lines
    np.testing.assert_allclose(line.get_ydata(), curve.scores()[::-1])
    assert failed.get_xdata().tolist() == [-1]
    np.testing.assert_allclose(
        axes.collections[0].get_offsets(), [[0.1, np.nanmin(curve.scores())]]
    )


@pytest.mark.parametrize(("maximize", "cell"), [(False, (1, 1)), (True, (0, 0))])
def test_a_heat_map_has_its_values_and_marks_the_best(maximize, cell):
    results = swept(step=[0.001, 0.01], scale=[1.0, 3.0])
    axes = hx.plots.sweep(results, "loss", maximize=maximize).axes[0]
    written = {text.get_position()[::-1]: float(text.get_text()) for text in axes.texts}
    medians = np.median(results.history.loss[..., -1], axis=1).reshape(2, 2)
    assert written == pytest.approx(dict(np.ndenumerate(medians)), rel=0.05)
    assert tuple(axes.patches[-1].get_center()) == cell
