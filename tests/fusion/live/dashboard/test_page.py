import asyncio
from urllib.parse import urlsplit

from browser import chromium, complaints
from fake_service import ALARM, NOW, Fake, nodes, whole_day
from msgspec.structs import replace
from playwright.async_api import expect

from fusion.live.dashboard.server import dashboard
from fusion.live.dashboard.view import Day, Event

MARKUP = "<img src=x onerror=alert(1)>"
# The colours near the top of the trace, at fractions of the way along its time axis.
SHADES = """(canvas, fractions) => {
    const row = canvas.getContext("2d").getImageData(54, 10, canvas.width - 74, 1);
    const starts = fractions.map((along) => 4 * Math.round(along * row.width));
    return starts.map((start) => [...row.data.slice(start, start + 4)]);
}"""
# For fractions of the way along a chart's time axis, the height of the line of one colour there.
HEIGHTS = """(canvas, [colour, fractions]) => fractions.map((along) => {
    const x = Math.round(54 + along * (canvas.width - 74));
    const copy = new OffscreenCanvas(1, canvas.height).getContext("2d"); // or Chromium warns
    copy.drawImage(canvas, -x, 0);
    const { data } = copy.getImageData(0, 0, 1, canvas.height);
    for (let y = 0; y < canvas.height; y++) {
        const near = colour.every((value, i) => Math.abs(data[4 * y + i] - value) < 10);
        if (near && data[4 * y + 3] > 200) return canvas.height - y;
    }
    return null;
})"""
# The clock times and dates that are written on the chart of the level.
NOTE_LABELS = """{
    const { fillText } = CanvasRenderingContext2D.prototype;
    window.labels = [];
    CanvasRenderingContext2D.prototype.fillText = function (text, ...place) {
        if (this.canvas.id === "day-level" && /:|Jul/.test(text)) labels.push(text);
        fillText.call(this, text, ...place);
    };
}"""
GREEN, GREY, ORANGE, BLUE = (0, 158, 115), (85, 93, 107), (230, 159, 0), (0, 114, 178)


async def test_the_page_shows_the_view_and_names_stay_text():
    fake = Fake()
    async with dashboard(fake) as url, chromium() as page:
        found = complaints(page, url)
        await page.goto(url)
        await expect(page.locator("#snr")).to_have_text("13.5 dB")
        await expect(page.locator("#expected")).to_contain_text("the center expects 13.1 dB.")
        await expect(page.locator("#warning")).to_be_hidden()
        await expect(page.locator("#overload")).to_be_hidden()
        await expect(page.locator("#nodes li").first.locator("span")).to_have_text(
            ["n0", "in use", "50 Hz", "clock −12.3 ms, +42 ppm"]
        )
        await expect(page.locator("#decisions tbody tr")).to_contain_text(["scout", "first survey"])
        await expect(page.locator("#decisions td:first-child")).to_have_text(["1 min 35 s", "8 s"])
        await expect(page.locator("#dropped td")).to_have_text(["not JSON", "messages", "7"])
        await expect(page.locator("#waiting")).to_be_hidden()
        target, noise, gap = await page.locator("#trace").evaluate(SHADES, [0.06, 0.16, 0.56])
        assert target[1] > target[0] + 100 and 0 < noise[3] < target[3] and gap[3] == 0

        fake.change(
            **dict.fromkeys(("network", "broker", "phase", "waiting_for", "warning"), MARKUP),
            nodes=nodes([MARKUP, "x" * 200, *map(str, range(1022))]),
            overload=MARKUP,
            stream_limit=7.0,
            link=MARKUP,
            alarm=MARKUP,
            budget=None,
            bitrate=55_000,
            dropped={MARKUP: 1},
            decisions=[replace(fake.now.decisions[0], sensors=(MARKUP,), grq_db=float("-inf"))],
            snr_db=float("nan"),
            trace=[],
            history=[(0, None, 0)],
        )
        await expect(page.locator("#nodes li")).to_have_count(1024)
        for name in ("network", "broker", "phase", "waiting", "nodes", "decisions", "dropped"):
            await expect(page.locator(f"#{name}")).to_contain_text(MARKUP)
        await expect(page.locator("#waiting")).to_be_visible()
        await expect(page.locator("#warning")).to_be_visible()
        await expect(page.locator("#warning")).to_have_text(MARKUP)
        await expect(page.locator("#overload")).to_be_visible()
        await expect(page.locator("#overload")).to_have_text(
            f"{MARKUP}. For now, the center listens to at most 7 nodes at a time."
        )
        await expect(page.locator("#link")).to_have_text(MARKUP)
        await expect(page.locator("#link")).to_be_visible()
        await expect(page.locator("#alarm-text")).to_have_text(MARKUP)
        await expect(page.locator("#budget-now")).to_contain_text("of nodes within 55 kbit/s")
        await expect(page.locator("#snr")).to_have_text("–")
        assert await page.locator("img").count() == 0

        await page.set_viewport_size({"width": 360, "height": 700})
        assert await page.locator("html").evaluate("html => html.scrollWidth") <= 360
        assert found == []


async def test_the_page_leads_with_the_measured_snr_and_an_alarm_can_be_accepted():
    fake = Fake()
    fake.change(measured_db=-2.04, estimated_db=26.0, verdict="collapsed")
    async with dashboard(fake) as url, chromium() as page:
        found = complaints(page, url)
        await page.goto(url)
        await expect(page.locator("#snr")).to_have_text("−2.0 dB")
        await expect(page.locator("#verdict")).to_have_text("Far below what was expected")
        await expect(page.locator("#level")).to_have_text("−0.4 dB in the noise state")
        await expect(page.locator("body")).not_to_contain_text("26.0")
        for absent in ("#excess", "#alarm", "#report"):
            await expect(page.locator(absent)).to_be_hidden()

        fake.change(measured_db=None, warning="poorer for now", watches=True, excess_db=-0.8)
        await expect(page.locator("#snr")).to_have_text("–")
        await expect(page.get_by_text("0.8 dB below the usual level")).to_be_visible()

        fake.change(alarm=ALARM, excess_db=12.1, level_db=25.2, level_state=None)
        await expect(page.locator(".banner:visible").first).to_contain_text(ALARM)
        await expect(page.locator("#level")).to_have_text("25.2 dB in an unknown state")
        await expect(page.locator("#excess")).to_contain_text("12.1 dB above the usual level")
        await expect(page).to_have_title("Alarm · lab · wakeset")
        await page.get_by_role("button", name="Accept as the usual level").click()
        await expect(page.locator("#alarm")).to_be_hidden()
        await expect(page.locator("#excess")).to_contain_text("still learning the usual level")
        assert fake.now.alarm == "" and found == []


async def test_the_last_day_is_shown_by_the_browsers_clock_with_its_gaps():
    fake, day = Fake(), whole_day()
    fake.last_day = replace(day, events=[*day.events, Event(NOW, "info", MARKUP)])
    fake.change(has_report=True)
    async with dashboard(fake) as url, chromium(timezone_id="Asia/Kolkata") as page:

        def heights(chart, colour, *fractions):
            return page.locator(chart).evaluate(HEIGHTS, [colour, fractions])

        found, asked = complaints(page, url), []
        page.on("request", lambda request: asked.append(request.url.rpartition("/")[2]))
        await page.add_init_script(NOTE_LABELS)
        await page.goto(url)
        rows = page.locator("#events li")
        await expect(rows).to_have_count(5)
        for row, cells in (
            (0, ["1 Jul 11:47:00", "", MARKUP]),
            (1, ["1 Jul 11:09:00", "Error", ALARM]),
            (2, ["1 Jul 05:47:05", "Warning", day.events[2].text]),
            (4, ["30 Jun 20:47:00", "", "the center stopped"]),
        ):
            await expect(rows.nth(row).locator("span")).to_have_text(cells)
        labels = ["12:00", "15:00", "18:00", "21:00", "1 Jul", "03:00", "06:00", "09:00"]
        assert (await page.evaluate("labels"))[:8] == labels
        moments = [1 - hours / 24 for hours in (20, 13.5, 5.5, 0.3)]  # usual, down, unknown, loud
        target, noise, unknown = [
            await heights("#day-level", colour, *moments) for colour in (GREEN, GREY, ORANGE)
        ]
        snr = await heights("#day-snr", BLUE, *moments)
        assert noise[0] < unknown[2] < target[0] < target[3] and snr[0] < snr[3]
        assert target[1:3] == noise[1:3] == snr[1:3] == unknown[:2] == [None, None]

        # The next poll brings three minutes, of which the second is missing.
        fake.last_day = Day(time=NOW, events=[], minutes=day.minutes[-3::2])
        await expect(page.locator("#no-events")).to_be_visible()
        drawn = await heights("#day-level", GREEN, 0.3, 0.5, 0.7, 0.9)
        assert [height is not None for height in drawn] == [False, True, False, True]
        assert (await page.evaluate("labels"))[-3:] == ["11:45", "11:46", "11:47"]
        assert asked.count("day") < asked.count("view")

        await page.get_by_role("link", name="Open the full report").click()
        await expect(page.locator("h1")).to_have_text("Network lab")
        await expect(page.locator("img")).to_have_js_property("naturalWidth", 9)
        await expect(page.locator("body")).to_have_css("color", "rgb(28, 35, 48)")
        assert found == []


async def test_the_found_state_is_shown_and_the_buttons_override_it():
    fake = Fake()
    async with dashboard(fake) as url, chromium() as page:
        await page.goto(url)
        await expect(page.locator("#snr")).to_have_text("13.5 dB")
        await expect(page.locator("#found")).to_be_hidden()
        fake.change(finds_states=True, searching=True, state=None)
        await expect(page.locator("#found")).to_have_text("searching")
        fake.change(searching=False, found="target")
        await page.get_by_role("button", name="Noise").click()
        await expect(page.locator("#found")).to_contain_text("overridden")
        await page.get_by_role("button", name="Auto").click()
        await expect(page.locator("#found")).to_have_text("found: target")


async def test_phases_and_node_states_are_said_in_plain_words():
    fake = Fake()
    async with dashboard(fake) as url, chromium() as page:
        await page.goto(url)
        await expect(page.locator("#nodes .state").nth(2)).to_have_text("in a survey")
        await expect(page.locator("#node-counts")).to_contain_text("1 in a survey")
        for phase, waiting_for, said in (
            ("rest", "", "filtering"),
            ("rest", "more nodes", "waiting"),
            ("look", "", "surveying sensors"),
            ("pause", "", "survey paused"),
            ("select", "", "choosing sensors"),
            ("handover", "", "switching sensors"),
        ):
            fake.change(phase=phase, waiting_for=waiting_for)
            await expect(page.locator("#phase")).to_have_text(said)


async def test_the_controls_steer_the_center():
    fake = Fake()
    async with dashboard(fake) as url, chromium() as page:
        found = complaints(page, url)
        await page.goto(url)
        budget, error = page.locator("#budget"), page.locator("#budget-error")
        await expect(budget).to_have_value("2")
        await budget.fill("5")
        fake.change(budget=3.0)
        await expect(page.locator("#budget-now")).to_have_text("3")
        await expect(budget).to_have_value("5")
        await page.click("#budget-set")
        await expect(page.locator("#budget-now")).to_have_text("5")
        fake.change(budget=4.0)
        await expect(budget).to_have_value("4")

        for name, state in (("target", "target"), ("none", None), ("noise", "noise")):
            await page.click(f"#state-{name}")
            await expect(page.locator("[aria-pressed=true]")).to_have_id(f"state-{name}")
            assert fake.now.state == state
        assert found == []

        for typed, said in (("99", "choose a budget from <b>1</b> to 8"), ("", "Enter a number.")):
            await budget.fill(typed)
            await budget.press("Enter")
            await expect(error).to_have_text(said)
        assert fake.now.budget == 4
        await budget.fill("1")
        await budget.press("Enter")
        await expect(error).to_be_empty()


async def test_the_page_says_when_the_broker_or_the_center_is_gone():
    fake = Fake()
    fake.change(connected=False)
    async with chromium() as page, asyncio.timeout(None) as stopping:
        notice = page.locator("#notice")
        async with dashboard(fake) as url:
            await page.goto(url)
            await expect(notice).to_contain_text("No connection to the broker")
            stopping.reschedule(asyncio.get_running_loop().time() + 50)  # it would wait for 60
        stopping.reschedule(None)
        await expect(notice).to_contain_text("The center has not answered")
        await expect(page.locator("#budget")).to_be_disabled()
        await expect(page.locator("#alarm-accept")).to_be_disabled()
        async with dashboard(Fake(), port=urlsplit(url).port):
            await expect(notice).to_be_hidden()
            await expect(page.locator("#budget")).to_be_enabled()
