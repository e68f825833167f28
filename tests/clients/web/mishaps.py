"""Makes things go wrong on the page of examples/swagger.rs, and prints what it then says as JSON.

Usage: API_SECRET=... mishaps.py http://127.0.0.1:3000/docs/
"""

import json
import sys
from typing import Any

from chromium import new_page
from try_it_out import SECRET, authorize, execute, open_operation

seen: dict[str, Any] = {}
with new_page() as page:
    page.goto(sys.argv[1])
    notice = page.get_by_role("alert")
    post = open_operation(page, "post")
    execute(post)
    seen["notAuthorized"] = notice.inner_text()

    authorize(page, SECRET)
    seen["repeated"] = [execute(post)["status"] for _ in range(3)]
    seen["noticeAfterSuccess"] = "".join(notice.all_inner_texts())

    page.route("**/notes", lambda route: route.fulfill(status=401, json={"code": "replayed"}))
    execute(post)
    seen["replayed"] = notice.inner_text()

    page.route("**/prepare", lambda route: route.abort())
    seen["unreachable"] = execute(post)["body"]
    page.route("**/prepare", lambda _: None)
    seen["noAnswer"] = execute(post)["body"]

    for name, status in [("documentFails", 500), ("documentIsHtml", 200)]:
        page.route("**/openapi.json", lambda route, _, status=status: route.fulfill(status=status, body="<p>"))
        page.reload()
        seen[name] = notice.filter(has_text="openapi.json").inner_text()

    page.route("**/sign.js", lambda route: route.abort())
    page.reload()
    seen["scriptFails"] = notice.inner_text()
print(json.dumps(seen))
