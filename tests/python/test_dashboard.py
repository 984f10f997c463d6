"""The dashboard in headless Chromium. `tests/clients.rs` starts the cluster.

Set TAMARACK_SCREENSHOTS to a folder to keep pictures of each state.
"""

import json
import os
import shutil
import subprocess

import pytest
from playwright.sync_api import expect, sync_playwright

CLUSTER = os.environ["TAMARACK_CLUSTER"]
expect.set_options(timeout=120_000)


def tamarack(*words):
    command = [os.environ["TAMARACK_BINARY"], "--json", *words]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, input=b"text").stdout)


def picture(page, name):
    if folder := os.environ.get("TAMARACK_SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{name}.png", full_page=True)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1150, "height": 700})
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        assert errors == []


def open_link(page):
    page.goto(tamarack("cluster", "up", CLUSTER, "--detach")["dashboard"])
    expect(page.locator("#health")).to_contain_text("healthy")
    expect(page.locator("#coordinators tr", has_text="● up")).to_have_count(3)
    expect(page.locator("#coordinators tr", has_text="leader")).to_contain_text("entr")


def test_a_lost_rack_shows_as_degraded_then_repairing_then_healthy(page):
    open_link(page)
    assert "#key" not in page.url
    tamarack("cluster", "wipe", CLUSTER, "r4n2")
    expect(page.locator(".repair-row")).to_contain_text("8.0 MiB rebuilt")
    tamarack("repair", "--wait")
    tamarack("limit", "--repair", "2MiB/s")
    tamarack("cluster", "kill", CLUSTER, "r2")
    expect(page.locator("#health")).to_contain_text("degraded")
    expect(page.locator("[data-rack=r2] .node.bad")).to_have_count(3)
    picture(page, "down")

    tamarack("cluster", "wipe", CLUSTER, "r2")
    expect(page.locator("#spine path.repair")).to_have_count(4)
    page.wait_for_selector("#progress progress[value]:not([value='0']):not([value='1']):not([value='2'])")
    expect(page.locator(".repair-row").first).to_contain_text("running")
    expect(page.locator("#work tr", has_text="repairing").locator(".fill")).to_be_visible()
    picture(page, "repairing")
    tamarack("limit", "--repair", "unlimited")
    expect(page.locator("#health")).to_contain_text("healthy")

    traffic = tamarack("traffic")
    assert traffic["repairs"][0]["traffic"]["cross_rack_bytes"] == 32 << 20
    rows = page.locator(".repair-row")
    for row, figures in [(rows.first, traffic["repairs"][0]["traffic"]), (rows.last, traffic["repair"])]:
        across = [("measured", "cross_rack"), ("bound", "bound"), ("conventional", "conventional")]
        for bar, field in [*across, ("read-measured", "read"), ("read-conventional", "conventional_read")]:
            expect(row.locator(f"output[name={bar}]")).to_have_attribute("title", f"{figures[field + '_bytes']} bytes")


def test_a_recode_shows_while_it_runs(page):
    open_link(page)
    tamarack("mb", "recoded")
    tamarack("put", os.environ["TAMARACK_BINARY"], "recoded/program")
    tamarack("limit", "--repair", "1KiB/s")
    tamarack("recode", "recoded", "--profile", "laptop-coupled")
    expect(page.locator("#recodes")).to_contain_text("recoded to laptop-coupled: 0 B of")
    expect(page.locator("#recodes .track")).to_be_visible()
    expect(page.locator("#work tr", has_text="recoding").locator(".track")).to_be_visible()
    expect(page.locator("#buckets tr", has_text="recoded")).to_contain_text("laptop-coupled")
    tamarack("limit", "--repair", "unlimited")
    expect(page.locator("#recoding")).to_be_hidden()


def test_markup_in_a_key_shows_as_text_on_any_screen(page):
    name = "test/<img src=x onerror=alert(1)><b>bold</b> & more"
    tamarack("put", "-", name)
    open_link(page)
    page.fill("#object", name)
    page.click("#lookup button")
    expect(page.locator("#location strong")).to_have_text(name)
    expect(page.locator("#location td span")).to_have_count(15)
    page.emulate_media(color_scheme="dark")
    picture(page, "dark")
    page.set_viewport_size({"width": 380, "height": 700})
    picture(page, "narrow")
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
    page.fill("#object", name + "<i>")
    page.click("#lookup button")
    expect(page.locator("#location")).to_contain_text("there is no key")
    assert page.locator("#location img, #location b, #location i").count() == 0


def test_nothing_shows_without_a_key(page):
    url = os.environ["TAMARACK_DASHBOARD_URL"]
    assert [page.request.get(url + route).status for route in ["api/cluster", "api/buckets"]] == [401, 401]
    page.goto(url)
    page.fill("#key", "wrong:key")
    page.click("#login button")
    expect(page.locator("#error")).to_contain_text("wrong or has been revoked")
    expect(page.locator("main")).to_be_hidden()
    page.fill("#key", os.environ["TAMARACK_ACCESS_KEY"])
    page.click("#login button")
    expect(page.locator(".rack")).to_have_count(5)
