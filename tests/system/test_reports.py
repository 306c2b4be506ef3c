"""Each kind of report in a real browser. The screenshots are left in the target folder, under `reports`."""

import shutil

import pytest
from conftest import ROOT, TARGET
from playwright.sync_api import sync_playwright

# For each still chart: its width, the height of its smallest label, and whether labels are cut off or overlap.
MEASURE = """() => [...document.querySelectorAll('svg')].map(svg => {
    const frame = svg.getBoundingClientRect();
    const labels = [...svg.querySelectorAll('text')].filter(label => label.textContent.trim());
    const boxes = labels.map(label => label.getBoundingClientRect());
    const reaches = (a, b) => a.left + 1 < b.right && a.top + 2 < b.bottom;
    const overlap = (a, b) => reaches(a, b) && reaches(b, a);
    return {
        width: frame.width,
        smallest: Math.min(...boxes.map(box => box.height)),
        cut: boxes.some(box => box.left < frame.left - 1 || box.right > frame.right + 1),
        overlaps: boxes.some((a, i) => boxes.slice(0, i).some(b => overlap(a, b))),
    };
})"""
FIFTY = ",".join(f"s{k}={{cd={0.45 + k / 490},isp={1450 + 2 * k}}}" for k in range(50))
REPORTS = {
    "one scenario": ["solve", ROOT / "problems/van_der_pol.toml"],
    "ranges": ["solve", ROOT / "problems/rocket_ranges.toml"],
    "fifty scenarios": ["simulate", ROOT / "problems/rocket_event.toml", "--set", f"scenarios={{{FIFTY}}}"],
    "arrays": ["simulate", ROOT / "problems/models/rod.toml"],
    "schedule": ["solve", ROOT / "problems/models/home.toml"],
    "fit": ["solve", ROOT / "problems/plant/pinene.toml"],
    "closed loop": ["mpc", ROOT / "problems/mpc/converter.toml"],
    "batch": ["batch", ROOT / "problems/catalyst.toml", "--sweep", "time.end=0.5:2:7", "--sweep", "solver.tau=0.3,0.5"],
}
RAMPS = """
time = { end = 10, unit = "min" }
constants.k = 1
scenarios = { slow.k = 1, fast.k = 3 }
states = { x = 0, y = 0 }
dynamics = { x = "k", y = "2 * k * x" }
tables.wanted = { x = [0, 10], y = [50, 70] }
tables.price = { x = [0, 10], y = [7, 9] }
cost.running = "(x - wanted(t))^2 * price(t)"
constraints.path.roof = { require = "x <= 40 + t", when = "t > 2" }
"""


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-quic"])


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a report. At the end of the test, no page may have had an error, or asked for anything but itself."""
    problems = []

    def visit(name="out/report.html", width=1280, **options):
        page, address = (
            browser.new_page(viewport={"width": width, "height": 900}, **options),
            (tmp_path / name).as_uri(),
        )
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("dialog", lambda dialog: problems.append(dialog.message))
        page.on("request", lambda request: request.url == address or problems.append(request.url))
        page.goto(address)
        return page

    yield visit
    assert problems == []


@pytest.fixture
def simulate(run, visit, tmp_path):
    def simulate(text):
        (tmp_path / "p.toml").write_text(text)
        run("simulate", "p.toml", "-o", "out")
        return visit()

    return simulate


def plot(page, title):
    found = page.locator(f'.plot[aria-label="{title}"]').first
    found.scroll_into_view_if_needed()
    page.wait_for_function("plot => plot.dataset.x", arg=found.element_handle())
    return found


def axis(page, title, name="x"):
    return [float(end) for end in plot(page, title).get_attribute(f"data-{name}").split()]


def tip(page, title, across=0.55, down=0.4):
    """The first line's number, and then each other line's by its label."""
    box = plot(page, title).bounding_box()
    page.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"])
    head, *lines = page.locator("#tip").inner_text().splitlines()
    pairs = (line.replace(" = ", ": ").rpartition(": ") for line in lines)
    return float(head.split(" = ")[1]), {label: value for label, _, value in pairs}


def drag(page, title, start, end):
    box = plot(page, title).bounding_box()
    page.mouse.move(box["x"] + start * box["width"], box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + end * box["width"], box["y"] + 90)
    page.mouse.up()


@pytest.mark.parametrize("kind", REPORTS)
def test_a_report_loads_alone_fits_a_phone_and_is_legible_without_scripts(kind, run, visit):
    run(*REPORTS[kind], "-o", "out")
    charts = visit(java_script_enabled=False).evaluate(MEASURE)
    assert len(charts) >= 4
    for chart in charts:
        assert chart["width"] > 400 and chart["smallest"] >= 11 and not chart["cut"] and not chart["overlaps"], chart
    for width in (1280, 360):
        page = visit(width=width)
        assert page.locator("figure .plot").count() == len(charts) and page.locator("svg").count() == 0
        plot(page, page.locator("figcaption").first.inner_text())
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.screenshot(path=TARGET / f"reports/{kind} {width}.png", full_page=True)


def test_the_timeline_has_a_bar_while_an_input_is_on(simulate):
    grid = "kind = 'hold', intervals = 2, values = [0, 1]"
    inputs = f"inputs = {{ early = {{ {grid}, guess = [1, 0] }}, late = {{ {grid}, guess = [0, 1] }} }}"
    page = simulate(f"time.end = 2\nstates.x = 0\ndynamics.x = 'early - late'\n{inputs}")
    assert [tip(page, "on and off", across)[1] for across in (0.3, 0.8)] == [{"early": "on"}, {"late": "on"}]


def test_a_tip_gives_the_values_of_each_scenario_of_a_moving_limit_and_of_a_table(simulate):
    page = simulate(RAMPS)
    time, values = tip(page, "x")
    expected = {"slow": time, "fast": 3 * time, "roof": 40 + time, "wanted": 50 + 2 * time}
    assert {name: float(value) for name, value in values.items()} == pytest.approx(expected, rel=1e-4)
    assert "roof" not in tip(page, "x", across=0.15)[1]
    time, values = tip(page, "price (table)")
    assert float(values[""]) == pytest.approx(7 + 0.2 * time, rel=1e-4)
    assert "t (min)" in page.locator("#tip").inner_text() and "x <= 40 + t" in page.locator("table").first.inner_text()


def test_zoom_is_linked_and_a_scenario_can_be_hidden(simulate):
    page = simulate(RAMPS)
    drag(page, "x", 0.4, 0.6)
    low, high = axis(page, "x")
    assert 2 < low < high < 7 and axis(page, "y") == [low, high]
    assert axis(page, "y", "y")[1] == pytest.approx(9 * high**2, rel=0.1)
    page.get_by_role("button", name="fast").first.click()
    assert axis(page, "y", "y")[1] == pytest.approx(high**2, rel=0.1) and "fast" not in tip(page, "x")[1]
    page.get_by_role("button", name="Reset zoom").click()
    assert axis(page, "y") == [0, 10]


def test_one_signal_is_drawn_against_another(simulate):
    page, title = simulate(RAMPS), "One signal against another"
    x, values = tip(page, title)
    assert float(values["y"]) == pytest.approx(x**2, rel=1e-4)
    page.locator("#against select").first.select_option("x")
    page.locator("#against select").last.select_option("y")
    y, values = tip(page, title)
    assert float(values["x"]) == pytest.approx(y**0.5, rel=1e-4)


def test_a_short_array_is_one_plot_and_a_long_one_a_heat_map(simulate):
    page = simulate(
        "time.end = 1\nstates = { a = [1, 2], b = '[i for i in 1:20]' }\ndynamics = { a = 'a', b = '0 * b' }"
    )
    assert page.locator("figcaption").all_inner_texts() == ["a", "b"]
    assert set(tip(page, "a")[1]) == {"a[1]", "a[2]"}
    values = tip(page, "b")[1]
    assert 8 < float(values["element"]) == float(values[""]) < 14


def test_the_band_is_that_of_the_range(simulate):
    page = simulate("time.end = 1\nconstants.k = 1\nuncertain.k = { min = 1, max = 2 }\nstates.x = 0\ndynamics.x = 'k'")
    time, values = tip(page, "x")
    assert [float(end) for end in values["sample"].split(" to ")] == pytest.approx([time, 2 * time], rel=1e-2)


def test_each_steps_prediction_can_be_singled_out(run, visit):
    run("mpc", ROOT / "problems/van_der_pol.toml", "-o", "out")
    page = visit()
    assert plot(page, "x1").get_attribute("data-shown") == "21"
    page.locator("#steps input").fill("4")
    assert plot(page, "x1").get_attribute("data-shown") == "2" and page.locator("output").inner_text() == "step 4, at 1"
    assert "predicted, step 4" in tip(page, "x1")[1]


def test_two_runs_share_their_axes_and_a_batch_over_two_keys_is_a_map(run, visit, tmp_path):
    (tmp_path / "p.toml").write_text(
        "time.end = 1\nconstants = { a = 1, b = 1 }\nstates.x = 0\ndynamics.x = 'a + 10 * b'\ncost.terminal = 'x'"
    )
    run("simulate", "p.toml", "-o", "first")
    run("simulate", "p.toml", "--set", "a=5", "-o", "second")
    run("compare", "first", "second", "-o", "both")
    time, values = tip(visit("both/comparison.html"), "x")
    assert [float(values[name]) for name in ("first", "second")] == pytest.approx([11 * time, 15 * time], rel=1e-4)
    run("batch", "p.toml", "--sweep", "a=1:5:5", "--sweep", "b=1,2,4", "-o", "out")
    a, values = tip(visit(), "Cost over a and b")
    assert float(values[""]) == pytest.approx(a + 10 * float(values["b"]))


def test_the_users_text_stays_text(simulate):
    text = "</script><img src=x onerror=alert(1)>"
    names = (
        f"name = '{text}'\ntime = {{ end = 1, unit = '{text}' }}\nscenarios = {{ '{text}' = {{}}, '<!--' = {{}} }}\n"
    )
    page = simulate(
        names + f"states = {{ x = {{ initial = 0, unit = '{text}' }}, y = 0 }}\ndynamics = {{ x = 1, y = 2 }}"
    )
    assert set(tip(page, "y")[1]) == {text, "<!--"} and page.locator("img").count() == 0


def test_a_hundred_thousand_rows_are_all_there_and_few_are_drawn(simulate, tmp_path):
    page = simulate(
        "time.end = 1000\nstates = { x = 1, v = 0 }\ndynamics = { x = 'v', v = 'u - x' }\n"
        "inputs.u = { kind = 'hold', intervals = 50000, guess = 'sin(t / 7)' }"
    )
    rows = len((tmp_path / "out/trajectory.csv").read_text().splitlines()) - 1
    assert rows >= 100_000 and page.evaluate("page.plots[0].chart.series[0].x.length") == rows
    # Five columns, each stored once at four bytes a number, in base 64.
    assert (tmp_path / "out/report.html").stat().st_size < 5 * 4 * 4 / 3 * rows + 300_000
    count = """() => {
        let segments = 0;
        CanvasRenderingContext2D.prototype.lineTo = () => { segments += 1; };
        page.plots[0].draw();
        return segments;
    }"""
    assert 1000 < page.evaluate(count) < 6000
