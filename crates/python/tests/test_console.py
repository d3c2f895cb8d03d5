"""The console in Chromium, with rows that try to be markup."""

import os
import shutil
import urllib.parse

import calicodb
import pytest
from conftest import Served
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.ui import WebDriverWait

DRIVER = shutil.which("chromedriver")
pytestmark = pytest.mark.skipif(DRIVER is None, reason="Chromium and its driver are not installed")

MARKUP = '<img src=x onerror="document.title=1"><script>document.title=1</script>'
NAME = "a/b?#&\"'" + MARKUP


class Browser:
    def __init__(self, driver):
        self.driver = driver

    def all(self, selector):
        return self.driver.find_elements(By.CSS_SELECTOR, selector)

    def texts(self, selector):
        """In one step, since a live page replaces its elements."""
        script = "return [...document.querySelectorAll(arguments[0])].map(it => it.textContent)"
        return self.driver.execute_script(script, selector)

    def after(self, action):
        """Does something, and waits for the page that it leads to."""
        self.driver.execute_script("document.querySelector('main')?.removeAttribute('aria-busy')")
        action()
        WebDriverWait(self.driver, 60, 0.02).until(lambda _: self.all("main[aria-busy=false]"))
        assert not self.all("main img, main script") and "Calico" in self.driver.title

    def open(self, served, page="", **state):
        self.driver.get("about:blank")
        self.after(
            lambda: self.driver.get(f"{served.url}/#/{page}?{urllib.parse.urlencode(state)}")
        )

    def follow(self, text):
        self.after(lambda: self.driver.find_element(By.LINK_TEXT, text).send_keys(Keys.ENTER))

    def submit(self, field, text):
        self.after(lambda: self.driver.find_element(By.NAME, field).send_keys(text, Keys.ENTER))


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    # Root cannot have the sandbox.
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    # No name resolves, which leaves loopback.
    for flag in (
        "headless",
        "disable-dev-shm-usage",
        "no-proxy-server",
        "disable-background-networking",
    ):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as driver:
        yield Browser(driver)


@pytest.fixture
def filled(served, tmp_path, rng):
    with calicodb.open(tmp_path / "db") as db:
        rows = db.create_collection(NAME, dim=8, id_type="str")
        metadata = [
            {"n": n, MARKUP: MARKUP if n % 2 else "plain", "__proto__": 1} for n in range(60)
        ]
        texts = [f"naïve {MARKUP} kettle {n}" for n in range(60)]
        rows.add(
            [f"{n:02}{MARKUP}" for n in range(60)],
            rng.normal(size=(60, 8)),
            metadata=metadata,
            texts=texts,
        )
        db.create_collection("wide", dim=1, id_type="mixed").add([2**64 - 1], [[1]])
        db.table("table " + MARKUP)[MARKUP] = b"\xff"
    return served


def test_an_empty_database_says_what_to_do(browser, served):
    browser.open(served)
    assert "calico import" in browser.texts("main")[0]
    browser.open(served, "rows", collection="missing")
    assert "missing" in browser.texts("[role=alert]")[0]


def test_rows_are_paged_filtered_and_ordered_and_back_goes_back(browser, filled):
    browser.open(filled)
    browser.follow(NAME)
    browser.follow("Next")
    assert browser.texts(".pager span") == ["26 to 50 of 60"]
    browser.after(browser.driver.back)
    browser.submit("order", "-n")
    assert browser.texts("td a")[0] == f"59{MARKUP}"
    browser.submit("facet", MARKUP)
    browser.follow("plain")
    browser.after(browser.driver.refresh)
    assert browser.texts(".pager span") == ["1 to 25 of 30"]
    browser.follow(f"58{MARKUP}")
    assert browser.texts("pre")[0] == f"naïve {MARKUP} kettle 58"
    browser.follow("Find rows like this one")
    assert browser.texts("td a")[0] == f"58{MARKUP}"


def test_a_search_marks_its_words_and_shows_its_plan(browser, filled):
    browser.open(filled, "search", collection=NAME)
    browser.submit("words", "kettle 7")
    assert browser.texts("tbody tr:first-child mark") == ["kettle", "7"]
    assert "Pages read" in browser.texts("dt")
    browser.submit("filter", "{")
    assert "not JSON" in browser.texts("[role=alert]")[0]


def test_the_map_colours_rows_by_a_field(browser, filled):
    browser.open(filled, "map", collection=NAME, colour=MARKUP)
    circles = browser.all("circle")
    assert len({circle.get_attribute("cx") for circle in circles}) == 60
    assert len({circle.get_attribute("fill") for circle in circles}) == 2


def test_a_wide_id_keeps_its_digits_and_a_table_its_bytes(browser, filled):
    browser.open(filled, "rows", collection="wide")
    browser.follow(str(2**64 - 1))
    assert browser.texts("h1") == [str(2**64 - 1)]
    browser.follow("Database")
    browser.follow("table " + MARKUP)
    assert browser.texts("td") == [MARKUP, '{"base64":"/w=="}']


@pytest.mark.parametrize("page", ["", "rows", "search", "map", "pool"])
def test_no_page_is_wider_than_a_phone(browser, filled, page):
    size = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    browser.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    browser.open(filled, page, collection=NAME, words="kettle")
    assert not browser.all("[role=alert]")
    assert browser.driver.execute_script("return document.documentElement.scrollWidth") <= 360


def test_it_asks_for_the_key(browser, tmp_path):
    with Served("serve", tmp_path / "db", "--api-key", "secret") as served:
        browser.open(served, "pool")
        browser.submit("key", "secret")
        assert "Translation" in browser.texts("dt")


def test_the_demo_serves_rows_that_words_find(browser):
    with Served("demo", "--serve", "--rows", "2000") as served:
        browser.open(served, "search", collection="demo", words="calico garden")
        assert browser.texts("tbody tr:first-child mark") == ["calico", "garden"]
        served.process.terminate()
        served.process.wait()
