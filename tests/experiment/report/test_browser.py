"""The page in Chromium. Needs Debian's chromium and chromium-driver."""

import shutil
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pytest

from batsnode.experiment.report import make_report
from batsnode.experiment.simulator.runs import run_once
from batsnode.experiment.simulator.scenario import Scenario
from batsnode.protocol.events import Link
from tests.experiment.report.samples import HOSTILE, peer_events, write_log, write_transfer

pytestmark = pytest.mark.system

WIDTHS = [390, 1400]


@pytest.fixture(scope="module")
def browser() -> Iterator[Any]:
    from selenium import webdriver

    driver, binary = shutil.which("chromedriver"), shutil.which("chromium")
    assert driver, "install chromium-driver"
    assert binary, "install chromium"
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    offline = ("--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND")
    for argument in ("--headless", "--no-sandbox", "--disable-dev-shm-usage", *offline):
        options.add_argument(argument)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chromium:
        yield chromium


@pytest.fixture(scope="module")
def page(tmp_path_factory: pytest.TempPathFactory) -> str:
    """A plain and a hostile transfer, on a page that has been moved away from its plots."""
    folder = tmp_path_factory.mktemp("page")
    plain = write_transfer(folder / "plain")
    hostile = write_transfer(folder / "hostile", HOSTILE[0], HOSTILE[2], HOSTILE[1] + "x" * 200)
    made = make_report([plain, hostile], folder / "report").page.rename(folder / "alone.html")
    shutil.rmtree(folder / "report")
    return made.as_uri()


def texts(browser: Any, selector: str) -> list[str]:
    return [element.text for element in browser.find_elements("css selector", selector)]


def test_the_page_stands_alone(browser: Any, page: str) -> None:
    browser.get(page)
    widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 6
    assert min(widths) > 400
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert browser.get_log("browser") == []
    row = ["1", "plain", "pic.jpg", "informed", "100", "2 of 2", "164", "230", "200", "1.150"]
    assert texts(browser, "#transfers tbody td")[:10] == row


def test_hostile_names_are_shown_and_not_run(browser: Any, page: str) -> None:
    browser.get(page)
    assert browser.title == "batsnode report"
    assert texts(browser, "script, img[onerror]") == []
    assert HOSTILE[0] in texts(browser, "#transfer-2 .nodes .name")
    assert HOSTILE[1] in texts(browser, "#transfer-2 h2")[0]


def show(browser: Any, page: str, width: int) -> None:
    """A window cannot be as narrow as a phone, but an emulated screen can."""
    screen = {"width": width, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.get(page)
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width


@pytest.fixture(scope="module", params=[3, 20])
def group(request: Any, tmp_path_factory: pytest.TempPathFactory) -> tuple[int, str]:
    """A simulated field, with the log of peer-2 missing."""
    folder = tmp_path_factory.mktemp("group")
    run_once(Scenario(packets=300, peers=request.param, field=2, hops=2), 1, folder)
    (folder / "peer-2.jsonl").unlink()
    return request.param, make_report([folder], folder).page.as_uri()


@pytest.mark.parametrize("width", WIDTHS)
def test_a_group_can_be_read(browser: Any, group: tuple[int, str], width: int) -> None:
    peers, page = group
    show(browser, page, width)
    names = ["source", *(f"peer-{number}" for number in range(1, peers + 1))]
    assert texts(browser, ".map tbody th") == texts(browser, ".shares tbody th") == names
    assert "No log of peer-2" in texts(browser, "section .warnings")[0]
    assert len(texts(browser, ".map tbody tr:nth-child(3) .unlogged")) >= peers - 1

    def each(selector: str, expression: str) -> list[Any]:
        found = f"[...document.querySelectorAll('{selector}')]"
        return browser.execute_script(f"return {found}.map(e => {expression})")

    assert not any(each("td, .map bdi, .shares bdi", "e.scrollWidth > e.clientWidth + 1"))
    assert min(each("td, th", "parseFloat(getComputedStyle(e).fontSize)")) >= 12
    assert min(each("img", "e.width / e.naturalWidth")) >= 0.7  # Their type is 14 px.
    if width > 1000:
        assert not any(each(".scroll", "e.scrollWidth > e.clientWidth"))
    each(".scroll", "e.scrollLeft = 9999")
    assert min(each("tbody .pinned", "e.getBoundingClientRect().left")) >= 0


def test_a_link_that_was_not_measured_looks_unlike_a_clean_one(browser: Any, tmp_path: Any) -> None:
    *before, end = peer_events("b")
    links = [Link("src", 0.0, 164, True), Link("b", 0.0, 2, False)]
    (write_transfer(tmp_path) / "one.jsonl").unlink()
    write_log(tmp_path / "one.jsonl", "a", "peer", [*before, replace(end, links=links)])
    show(browser, make_report([tmp_path], tmp_path).page.as_uri(), 1400)
    clean, _, unmeasured = browser.find_elements("css selector", ".map tbody tr:nth-child(2) td")
    assert (clean.text, unmeasured.text) == ("0", "?")
    assert len({cell.value_of_css_property("background") for cell in (clean, unmeasured)}) == 2


@pytest.mark.parametrize("width", WIDTHS)
def test_the_page_fits_the_window_and_its_links_lead_on(
    browser: Any, page: str, width: int
) -> None:
    show(browser, page, width)
    browser.find_element("link text", "2").click()
    top = "return document.querySelector('#transfer-2').getBoundingClientRect().top"
    assert browser.execute_script(top) == pytest.approx(0, abs=2)
