"""Fails for a dead link or anchor in the manual, as it is read in the repository and in rustdoc.

It also fails for a page of docs/ that is not a chapter of `waxseal::manual`.

Usage, from the top of the repository: cargo doc --no-deps --all-features && python3 .ci/check_links.py
"""

import functools
import html
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

PAGES = sorted(Path("docs").glob("*.md"))
RUSTDOC = Path(os.environ.get("CARGO_TARGET_DIR", "target"), "doc/waxseal")
RUSTDOC_LINKS = Path("src/manual/links.md")
CHAPTERS = Path("src/manual/mod.rs")
MODULE_OF_PAGE = {file: module for module, file in re.findall(r'(?m)^ +(\w+) "(.+?\.md)"', CHAPTERS.read_text())}


def is_external(target: str) -> bool:
    return target.startswith(("http://", "https://", "data:"))


def without_code_blocks(page: Path) -> str:
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text())


def definitions(text: str) -> dict[str, str]:
    return dict(re.findall(r"(?m)^\[([^\]]+)\]: *(\S+)", text))


@functools.cache
def anchors(file: Path) -> set[str]:
    if file.suffix == ".html":
        return set(re.findall(r'\bid="([^"]+)"', file.read_text()))
    headings = re.findall(r"(?m)^#+ (.+)", without_code_blocks(file))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def is_dead(source: Path, target: str) -> bool:
    if is_external(target):
        return False
    path, _, anchor = unquote(target).partition("#")
    file = source.parent / path if path else source
    return not file.exists() or (bool(anchor) and anchor not in anchors(file))


def check_markdown(page: Path) -> Iterator[str]:
    text = re.sub(r"`[^`]*`", "code", without_code_blocks(page))
    defined = definitions(text)
    for label in re.findall(r"\]\[([^\]]+)\]", text):
        if label not in defined:
            yield f"{page}: the label [{label}] is not defined"
    for target in [*re.findall(r"\]\(([^)\s]+)", text), *defined.values()]:
        if is_dead(page, target):
            yield f"{page}: {target} is dead"


def check_labels_agree(page: Path) -> Iterator[str]:
    """A label must lead to the same chapter and section in both forms."""
    in_rustdoc = definitions(RUSTDOC_LINKS.read_text())
    for label, target in definitions(without_code_blocks(page)).items():
        path, hash_sign, anchor = target.partition("#")
        if not is_external(target) and (module := MODULE_OF_PAGE.get(Path(path).name)):
            wanted = f"crate::manual::{module}{hash_sign}{anchor}"
            if in_rustdoc.get(label) != wanted:
                yield f"{page}: {RUSTDOC_LINKS} needs the line `[{label}]: {wanted}`"


def check_html(page: Path) -> Iterator[str]:
    """Checks the item's own text. The rest of the page is rustdoc's, or comes from other crates."""
    for text in re.findall(r'(?s)<details class="toggle top-doc".*?</details>', page.read_text()):
        for target in map(html.unescape, re.findall(r'<(?:a|img) [^>]*?(?:href|src)="([^"]+)"', text)):
            if is_dead(page, target):
                yield f"{page}: {target} is dead; {CHAPTERS} says how to write a link"


def problems() -> Iterator[str]:
    for page in PAGES:
        module = MODULE_OF_PAGE.get(page.name)
        if module is None or not (RUSTDOC / "manual" / module / "index.html").exists():
            yield f"{page} is not a chapter: list it in {CHAPTERS} and run `cargo doc`"
    for page in [*Path().glob("*.md"), *PAGES]:
        yield from check_markdown(page)
    for page in [Path("README.md"), *PAGES]:
        yield from check_labels_agree(page)
    for page in RUSTDOC.rglob("*.html"):
        yield from check_html(page)


if __name__ == "__main__":
    sys.exit("\n".join(problems()) or None)
