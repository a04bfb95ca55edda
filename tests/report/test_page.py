"""Figures, and the page in a real browser."""

import io
import shutil

import pytest
from commands import invoke, needs_tool
from matplotlib.text import Text
from playwright.sync_api import sync_playwright
from reported import NAMES

import simstudy
from simstudy.report.figures import KINDS


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_figure_draws_awkward_names_as_they_are(results, kind):
    options = {"measure": "coverage"}
    if kind in ("tradeoff", "published", "scorecard"):
        options = {}
    elif kind == "design":
        options = {"scenario": "cube $_$ <i>"}
    elif kind == "zip":
        workspace = results.folder.parents[1]
        options = {"estimates": simstudy.estimates("s.toml", workspace, scenario="grid", config=0)}
    figure = results.plot(kind, **options)
    figure.savefig(io.BytesIO(), format="png", dpi=40)  # an unescaped $_$ would raise
    shown = " ".join(text.get_text().replace(r"\$", "$") for text in figure.findobj(Text))
    wanted = {"design": ["cube $_$ <i>"], "published": ["dl+wald"]}.get(kind, NAMES)
    assert all(name in shown for name in wanted)


@pytest.mark.long
@pytest.mark.browser
@needs_tool("chromium")
def test_the_page_works_offline_from_a_results_folder_alone(results, tmp_path):
    folder = shutil.copytree(results.folder, tmp_path / "alone")
    assert invoke("report", folder).stdout == f"{folder / 'report.html'}\n"
    stems = [{p.stem for p in folder.glob(f"figures/*.{kind}")} for kind in ("pdf", "png")]
    assert stems[0] == stems[1] and "beta0-coverage-scatter" in stems[0]
    address, trouble, requests = (folder / "report.html").as_uri(), [], []
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 390, "height": 800}, offline=True)
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda found: trouble.append(found))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.locator("h2").first.inner_text().startswith("The answer")
        assert "<script>alert(1)</script>" in page.locator("#study").inner_text()

        def shown():
            return page.locator("#performance h3:visible").all_inner_texts()

        assert shown() == ["Mean effect β₀ at 95%", "Mean effect β₀: point estimates"]
        page.get_by_label("Level").select_option(label="90%")
        assert shown() == ["Mean effect β₀ at 90%", "Mean effect β₀: point estimates"]
        assert "at 90%" in page.locator("#performance img:visible").first.get_attribute("alt")
        page.get_by_label("Estimand").select_option(label="between-study variance τ²")
        assert shown() == ["Between-study variance τ²: point estimates"]
        page.emulate_media(media="print")
        assert len(shown()) == 4
        page.emulate_media(media="screen")
        page.get_by_label("Estimand").select_option(label="mean effect β₀")

        plain = browser.new_page(viewport={"width": 1280, "height": 900}, java_script_enabled=False)
        plain.goto(address)
        assert plain.locator("#performance h3:visible").count() == 4
        assert not plain.locator("#pickers").is_visible()
        for part in (".answer p", "img"):
            box = plain.locator(f"#answer {part}").last.bounding_box()
            assert box["y"] + box["height"] <= 900

        table = page.locator("#performance [data-level] table:visible").first
        assert set(table.locator("tr.own td:first-child").all_inner_texts()) == set(NAMES)
        column = table.locator("th").all_inner_texts().index("mean width")
        for descending in (False, True):
            table.locator("th").nth(column).click()
            cells = table.locator(f"td:nth-child({column + 1})").all_inner_texts()
            widths = [float(cell.split()[0]) for cell in cells]
            assert len(set(widths)) > 1 and widths == sorted(widths, reverse=descending)
    assert not trouble and [url for url in requests if not url.startswith("data:")] == [address]
