import asyncio
from urllib.parse import urlsplit

from browser import chromium, complaints
from fake_service import Fake, nodes
from msgspec.structs import replace
from playwright.async_api import expect

from fusion.live.dashboard.server import dashboard

MARKUP = "<img src=x onerror=alert(1)>"
# The colours near the top of the trace, at fractions of the way along its time axis.
SHADES = """(canvas, fractions) => {
    const row = canvas.getContext("2d").getImageData(54, 10, canvas.width - 70, 1);
    const starts = fractions.map((along) => 4 * Math.round(along * row.width));
    return starts.map((start) => [...row.data.slice(start, start + 4)]);
}"""


async def test_the_page_shows_the_view_and_names_stay_text():
    fake = Fake()
    async with dashboard(fake) as url, chromium() as page:
        found = complaints(page, url)
        await page.goto(url)
        await expect(page.locator("#snr")).to_have_text("13.5 dB")
        await expect(page.locator(".tile b").first).to_have_text("13.1 dB")
        await expect(page.locator("#warning")).to_be_hidden()
        await expect(page.locator("#overload")).to_be_hidden()
        await expect(page.locator("#nodes li").first.locator("span")).to_have_text(
            ["n0", "feeding", "50 Hz", "clock −12.3 ms, +42 ppm"]
        )
        await expect(page.locator("#decisions tbody tr")).to_contain_text(["scout", "survey"])
        await expect(page.locator("#dropped td")).to_have_text(["not JSON", "7"])
        await expect(page.locator("#waiting")).to_be_hidden()
        target, noise, gap = await page.locator("#trace").evaluate(SHADES, [0.06, 0.16, 0.56])
        assert target[1] > target[0] + 100 and 0 < noise[3] < target[3] and gap[3] == 0

        fake.change(
            **dict.fromkeys(("network", "broker", "phase", "waiting_for", "warning"), MARKUP),
            nodes=nodes([MARKUP, "x" * 200, *map(str, range(1022))]),
            overload=MARKUP,
            stream_limit=7.0,
            link=MARKUP,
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
        await expect(page.locator("#overload")).to_have_text(f"{MARKUP}. Streams taken at once: 7.")
        await expect(page.locator("#link")).to_have_text(MARKUP)
        await expect(page.locator("#link")).to_be_visible()
        await expect(page.locator("#budget-now")).to_contain_text("of nodes within 55 kbit/s")
        await expect(page.locator("#snr")).to_have_text("–")
        assert await page.locator("img").count() == 0

        await page.set_viewport_size({"width": 360, "height": 700})
        assert await page.locator("html").evaluate("html => html.scrollWidth") <= 360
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
        await expect(page.locator("#nodes .state").nth(2)).to_have_text("candidate")
        await expect(page.locator("#node-counts")).to_contain_text("1 candidate")
        for phase, waiting_for, said in (
            ("rest", "", "filtering"),
            ("rest", "more nodes", "waiting"),
            ("look", "", "measuring candidate sensors"),
            ("pause", "", "measuring paused"),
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
        async with dashboard(Fake(), port=urlsplit(url).port):
            await expect(notice).to_be_hidden()
            await expect(page.locator("#budget")).to_be_enabled()
