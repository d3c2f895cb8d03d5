"""How soon each page of the console is ready, on the demo's rows with memory for a tenth.

Needs: pip install . selenium, and Chromium with its driver
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from selenium import webdriver

PAGES = {
    "database": "",
    "rows": "rows?collection=demo",
    "facets": 'rows?collection=demo&order=-year&facet=coat&filter={"year":{"$lt":2020}}',
    "row": "row?collection=demo&id=500",
    "words": "search?collection=demo&words=calico+garden+dawn",
    "similar": "search?collection=demo&like=500",
    "map": "map?collection=demo&colour=coat",
    "pool": "pool",
}
WAIT = """
const done = arguments[0];
const look = () => document.querySelector('main[aria-busy=false]') ? done() : setTimeout(look, 5);
look();
"""


def chromium() -> webdriver.Chrome:
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    # Root cannot have the sandbox.
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    for flag in "headless", "window-size=1200,900", "disable-background-networking":
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


def visit(browser: webdriver.Chrome, address: str) -> float:
    browser.get("about:blank")
    start = time.perf_counter()
    browser.get(address)
    browser.execute_async_script(WAIT)
    assert 'role="alert"' not in browser.page_source, address
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--screenshots", type=Path, help="a folder for a picture of each page")
    args = parser.parse_args()
    command = [sys.executable, "-m", "calicodb", "demo", "--serve", "--port", "0"]
    command += ["--rows", str(args.rows), "--memory", str(args.rows * 128 * 4 // 10)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            url = server.stdout.readline().split()[-1]
            with chromium() as browser:
                for name, page in PAGES.items():
                    first, second = (visit(browser, f"{url}/#/{page}") for _ in range(2))
                    print(f"{name:<10} {first:5.2f} s at first, then {second:5.2f} s", flush=True)
                    if args.screenshots:
                        browser.save_screenshot(args.screenshots / f"{name}.png")
        finally:
            server.terminate()


if __name__ == "__main__":
    main()
