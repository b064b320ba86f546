"""The report in headless Chromium, without a network."""

import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread

from prb_net_ros.common.health import describe
from prb_net_ros.evaluation.benchmarks import showcase
from prb_net_ros.evaluation.pages.review_chapter import review_chapter
from prb_net_ros.evaluation.pages.writing import write_page
from prb_net_ros.evaluation.review import dataset, findings
from prb_net_ros.evaluation.review.result import Fault
from prb_net_ros.planning.clearance.scene import Obstacle, Scene
from support.browser import browser, drawn, errors

pytestmark = pytest.mark.slow
NAME = "</script><img src=x onerror=alert(1)><a href=x>$title &amp;"


@pytest.fixture(scope="module")
def review(simulated, model):
    found = dataset.review_playback(replace(simulated[750:1750], name=NAME), model, True)
    found.faults.append(Fault(describe("plan.refused", NAME), 1.0, 2.0))
    found.recorded.append(replace(found.forecasts, name=NAME))
    return found


@pytest.fixture(scope="module")
def page(review, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    scene = Scene((Obstacle(NAME, "box", np.full(3, 0.3), (1, 1, 0, 0, 0, 0, 1)),)).with_floor(-1.3)
    forecast = review_chapter(review, findings.results(review), scene)
    write_page(path, [forecast, showcase.retimed_move(False)[0], showcase.drawn_eight(False)])
    with browser() as chromium:
        chromium.set_script_timeout(120)
        chromium.get(path.as_uri())
        yield chromium


def show(page, number):
    page.find_elements("css selector", "nav button")[number].click()
    drawn(page)


def slide_to(page, time_s):
    page.execute_script("slider.value = arguments[0]; slider.oninput()", time_s)
    drawn(page)


def picture(page):
    return 255 * imread(io.BytesIO(page.find_element("id", "view").screenshot_as_png))[..., :3]


def pixels_of(page, colour):
    return np.argwhere(abs(picture(page) - list(bytes.fromhex(colour))).max(-1) < 12)


def changed_fraction(page, before):
    return (abs(picture(page) - before).max(-1) > 12).mean()


def test_each_chapter_draws_its_rods_with_no_error_and_no_legend_over_a_plot(page):
    for number, colours in enumerate([["e8791a", "1f6fd6"], ["d1495b", "0b8f6b"], ["e8791a"]]):
        show(page, number)
        assert all(len(pixels_of(page, colour)) > 100 for colour in colours)
        assert len(page.find_elements("css selector", "input[type=range]")) == 1
        for legend in page.find_elements("css selector", ".legend"):
            below = legend.find_element("xpath", "following-sibling::div")
            assert legend.rect["y"] + legend.rect["height"] <= below.rect["y"] + 1
    assert errors(page) == []
    assert page.execute_script("return performance.getEntriesByType('resource').length") == 0


def test_names_stay_text(page):
    show(page, 0)
    assert NAME in page.find_element("id", "lead").text
    assert NAME in page.find_element("id", "plots").text
    page.execute_script("Plotly.Fx.hover(timeGraphs.at(-1), [{curveNumber: 0, pointNumber: 1}])")
    drawn(page)
    assert "<img src=x" in page.find_elements("css selector", ".hoverlayer")[-2].text
    assert page.find_elements("css selector", "img, a[href]") == []


def test_the_slider_moves_the_arm_the_rod_and_the_plots_cursors(page, review):
    show(page, 0)
    cursor = page.find_element("css selector", ".cursor")
    places = []
    for frame in 5, 30:
        slide_to(page, review.frames.times_s[frame])
        *_, arm, _, rod = page.execute_script(
            "return view.data.slice(0, 5).map(t => [t.x, t.y, t.z])"
        )
        rod_m = review.frames.rods_m[frame]
        np.testing.assert_allclose(np.transpose(rod), rod_m, atol=0.002)
        assert np.linalg.norm(np.transpose(arm) - rod_m[0], axis=1).min() < 0.03
        places.append(cursor.rect["x"])
    assert places[1] > places[0] + 100


def test_dragging_across_one_plot_zooms_all_and_a_double_click_undoes_it(page):
    from selenium.webdriver import ActionChains

    def spans_s():
        drawn(page)
        ranges = page.execute_script("return timeGraphs.map((graph) => graph.layout.xaxis.range)")
        return np.ptp(ranges, axis=1)

    show(page, 0)
    whole_s = spans_s()
    graph = page.find_element("css selector", ".graph")
    hand = ActionChains(page, duration=0).click_and_hold(graph)
    hand.move_by_offset(50, 0).move_by_offset(50, 0).release().perform()
    assert spans_s().max() < whole_s[0] / 2
    page.execute_script("timeGraphs[0]._context.doubleClickDelay = 5000")
    ActionChains(page, duration=0).pause(0.5).double_click(graph).perform()
    np.testing.assert_allclose(spans_s(), whole_s)


def test_the_view_can_be_turned_and_stays_so_while_it_plays(page):
    from selenium.webdriver import ActionChains

    show(page, 1)
    # A new view ignores the pointer for half a second. One that has only been moved must not.
    ActionChains(page).pause(0.6).perform()
    slide_to(page, 0.0)
    before = picture(page)
    hand = ActionChains(page, duration=0).click_and_hold(page.find_element("id", "view"))
    # Plotly's camera lags the pointer, and stays where it was last drawn before the release.
    hand.move_by_offset(60, 0).move_by_offset(60, 0).move_by_offset(60, 0).pause(0.3).perform()
    drawn(page)
    ActionChains(page).release().perform()
    drawn(page)
    assert changed_fraction(page, before) > 0.02
    page.find_element("id", "play").click()
    drawn(page)
    page.find_element("id", "play").click()
    assert page.find_element("id", "clock").text != "0.00 s"
    slide_to(page, 0.0)
    assert changed_fraction(page, before) > 0.02
