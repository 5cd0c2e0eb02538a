"""The manual builds as a site with no warning, needs no network, and its reference has every public name."""

import html
import logging
import re
import runpy

import pytest
from folders import ROOT
from interface import NAMESPACES, library, specimens
from mkdocs.commands.build import build
from mkdocs.config import load_config

REFERENCE = runpy.run_path(str(ROOT / "docs" / "site" / "reference.py"))


def text_of(site, title):
    page = site / REFERENCE["path_of"](title).replace(".md", ".html")
    (article,) = re.findall(r'(?s)<div role="main".*<footer>', page.read_text(encoding="utf-8"))
    return html.unescape(re.sub(r"<[^>]+>", "", article))


def undocumented(site):
    """The public names that are missing from the page of their namespace, or from those of their class."""
    for title, entries in library().items():
        kinds = [] if title in NAMESPACES else type(specimens()[title]).__mro__
        pages = [REFERENCE["CLASSES"][kind] for kind in kinds if kind in REFERENCE["CLASSES"]] or [title]
        words = set(re.findall(r"\w+", " ".join(text_of(site, page) for page in pages)))
        names = {re.match(r"\w+", entry)[0] for entry in entries if not entry.startswith("__")}
        yield from (f"{title}: {name}" for name in sorted(names - words))


@pytest.mark.slow
def test_the_site(tmp_path, caplog):
    """It is one test, so that the site is built once however the tests are shared among workers."""
    with caplog.at_level(logging.WARNING, logger="mkdocs"):
        build(load_config(str(ROOT / "mkdocs.yml"), site_dir=str(tmp_path)))
    assert not caplog.records
    assert not "\n".join(undocumented(tmp_path))
    assert "ms.SIR(population, *, beta, gamma=1, infected=1," in text_of(tmp_path, "ms.SIR")
    assert "the rate beta*S*I/N" in text_of(tmp_path, "ms.SIR")
    for page in tmp_path.rglob("*.html"):
        assert not re.search(
            r'<(script|link|img)[^>]+(src|href)="(https?:)?//', page.read_text(encoding="utf-8")
        )
