"""Keep other sites that are open in the user's browser from reading or steering the center."""

import ipaddress
from urllib.parse import urlsplit

from aiohttp import web

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


def is_loopback(name: str) -> bool:
    try:
        return ipaddress.ip_address(name).is_loopback
    except ValueError:
        return name == "localhost"


def check_host(request: web.Request, bound: str) -> None:
    """A site that points its own name at loopback (DNS rebinding) still sends that name.

    Any port will do, because a tunnel changes it.
    """
    try:
        name = urlsplit(f"//{request.host}").hostname or ""
    except ValueError:
        name = ""
    if not (is_loopback(name) or name == bound.lower()):
        raise web.HTTPForbidden(text="this dashboard is on loopback: open it as localhost")


def check_control(request: web.Request) -> None:
    """Browsers say where a request comes from; other clients say nothing, and are let in."""
    own = (f"http://{request.host}", f"https://{request.host}")  # https through a proxy
    if (
        request.headers.get("Origin", own[0]) not in own
        or request.headers.get("Sec-Fetch-Site", "same-origin") != "same-origin"
    ):
        raise web.HTTPForbidden(text="the controls refuse requests from other origins")
    # Another site cannot send this type without a preflight, and none is ever granted.
    if request.content_type != "application/json":
        raise web.HTTPUnsupportedMediaType(text="send Content-Type: application/json")
