"""Uses the console of examples/console.rs as an operator would, and prints what it saw as JSON.

Usage: API_SECRET=TOKEN console.py http://127.0.0.1:3000/console/ [FOLDER_FOR_SCREENSHOTS]
"""

import json
import os
import sys
from typing import Any

from chromium import new_page
from playwright.sync_api import ConsoleMessage, Page


def tab_to(page: Page, text: str) -> None:
    """Moves to the next link or button with this text, and presses Enter."""
    for _ in range(200):
        page.keyboard.press("Tab")
        if text in page.evaluate("document.activeElement.closest('a, button')?.innerText ?? ''"):
            with page.expect_navigation():
                page.keyboard.press("Enter")
            return
    raise SystemExit(f"the keyboard does not reach {text!r} on {page.url}")


def log_in(page: Page, token: str) -> None:
    page.wait_for_function("() => document.activeElement.name === 'token'")
    page.keyboard.type(token)
    with page.expect_navigation():
        page.keyboard.press("Enter")


def state(page: Page) -> str:
    page.reload()
    return page.locator("dd b").inner_text()


def post_from_another_origin(page: Page, url: str) -> None:
    """Another port of the same host is the same site, so the browser sends the cookie."""
    fields = page.locator("main form").inner_html()
    other = page.context.new_page()
    form = f'<form method="post" action="{url}retry">{fields}</form>'
    other.route("http://127.0.0.1:8/", lambda it: it.fulfill(body=form, content_type="text/html"))
    other.goto("http://127.0.0.1:8/")
    with other.expect_navigation():
        other.get_by_role("button").click()
    other.close()


def visit(page: Page, url: str, folder: str | None) -> dict[str, Any]:
    seen: dict[str, Any] = {"too_wide": [], "other_origins": [], "errors": []}
    page.on("request", lambda it: it.url.startswith(url) or seen["other_origins"].append(it.url))

    def note_error(message: ConsoleMessage) -> None:
        # The login page is meant to come with a 401.
        if message.type == "error" and "401" not in message.text:
            seen["errors"].append(message.text)

    page.on("console", note_error)

    def look(name: str) -> None:
        for width, suffix in [(360, "-phone"), (1100, "")]:
            page.set_viewport_size({"width": width, "height": 700})
            if page.evaluate("document.documentElement.scrollWidth") > width:
                seen["too_wide"].append(name + suffix)
            if folder:
                page.screenshot(path=f"{folder}/{name}{suffix}.png", full_page=True, caret="initial")

    page.goto(url)
    log_in(page, "a-guess")
    seen["wrong_token"] = page.get_by_role("alert").inner_text()
    look("login")
    log_in(page, os.environ["API_SECRET"])
    seen["headline"] = page.locator("h1").inner_text()
    seen["charts"] = page.locator("svg:has(rect)").count()
    look("overview")

    tab_to(page, "/webhooks/github refused")
    look("refusals")
    tab_to(page, " UTC")
    seen["diagnosis"] = page.locator(".alert code").first.inner_text()
    look("refusal")

    page.goto(url)
    tab_to(page, "dead letter")
    look("deliveries")
    tab_to(page, "evt_")
    look("delivery")
    delivery = page.url
    tab_to(page, "Retry…")
    seen["question"] = page.locator("h1").inner_text()
    look("confirm")
    post_from_another_origin(page, url)
    page.goto(delivery)
    seen["state_after_another_sites_form"] = state(page)
    tab_to(page, "Retry…")
    tab_to(page, "Retry 1 delivery")
    page.goto(delivery)
    seen["state_after_retry"] = next(it for it in iter(lambda: state(page), "") if it != "pending")

    # A state that is chosen and not yet searched for counts too.
    tab_to(page, "Deliveries")
    page.get_by_label("State").select_option("dead")
    tab_to(page, "Delete…")
    seen["unsearched"] = page.locator("main strong").first.inner_text().strip()
    page.goto(f"{url}deliveries?route=/{'long_name_' * 6}")
    look("long-name")
    page.goto(f"{url}deliveries?route=/webhooks/stripe")
    tab_to(page, "Pause")
    look("paused")
    tab_to(page, "Resume")

    tab_to(page, "Keys")
    look("keys")
    tab_to(page, "Log out")
    page.goto(url)
    seen["after_logout"] = page.title()
    return seen


if __name__ == "__main__":
    with new_page() as first_page:
        print(json.dumps(visit(first_page, sys.argv[1], next(iter(sys.argv[2:]), None))))
