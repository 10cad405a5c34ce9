"""No link is broken, and no page is out of reach."""

import re

import pytest

from tests.manual.pages import PAGES, ROOT, prose


def links(page):
    """Each as a path and an anchor. Links to the web are left out."""
    for target in re.findall(r"\]\((?!https?:)([^)]*)\)", prose(page)):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    broken = [
        f"{path}#{anchor}"
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert broken == []


def test_every_page_is_one_link_from_the_readme():
    readme = ROOT / "README.md"
    assert set(PAGES) - {path for path, _ in links(readme)} == {readme}


def test_the_pages_that_the_source_names_exist():
    files = [*ROOT.glob("batsnode/**/*.py"), *ROOT.glob("scripts/*"), *ROOT.glob("wireshark/*")]
    stale = [
        (file.name, page)
        for file in files
        if file.is_file()
        for page in re.findall(r"docs/[\w-]+\.md", file.read_text())
        if not (ROOT / page).exists()
    ]
    assert stale == []
