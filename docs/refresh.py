"""Rewrites all that the manual takes from the product. The pictures need Chromium."""

import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

import bayesbm as bm
from docs.options_page import options_page
from docs.transcripts import rerun

DOCS = Path(__file__).resolve().parent
EXAMPLE = DOCS.parent / "reports" / "example"
_AGE = 'figure:has-text("age: actual claims")'
# Each picture's report, and the element to show.
PICTURES = {
    "pictures/age-as-a-line.png": ("tutorial/first", _AGE),
    "pictures/age-as-a-curve.png": ("tutorial/report", _AGE),
    "pictures/first-screen.png": ("tutorial/report", "header"),
    "pictures/table.png": ("tutorial/report", ".heat"),
    "pictures/impact.png": ("tutorial/impact", "figure"),
    "report.png": (EXAMPLE, "header"),
}


def main() -> None:
    (DOCS / "options.md").write_text(options_page(), encoding="utf-8")
    bm.run(DOCS.parent / "models" / "portfolio-1.toml", EXAMPLE)
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        for page in DOCS.glob("*.md"):
            page.write_text(
                rerun(page.read_text(encoding="utf-8"), Path(scratch)), encoding="utf-8"
            )
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        window = browser.new_page(viewport={"width": 1200, "height": 900})
        for name, (folder, element) in PICTURES.items():
            window.goto(Path(scratch, folder, "report.html").as_uri())
            window.add_style_tag(content="header { padding: 16px 20px 22px; }")
            window.locator(element).first.screenshot(path=DOCS / name)


if __name__ == "__main__":
    main()
