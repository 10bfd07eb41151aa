"""Every example in the docs runs. A page's Python blocks share their names, and its commands a folder."""

import re
import shlex
from pathlib import Path

import pytest

import fastse
from fastse.cli import main

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```(python|sh)\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
ALL_PAGES = [ROOT / "README.md", ROOT / "cases/README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in ALL_PAGES if EXAMPLE.search(page.read_text())]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code, shown in EXAMPLE.findall(page.read_text()):
        if language == "python":
            exec(code, names)
        else:
            for line in re.findall(r"^fastse (.*)", code.replace("\\\n", ""), re.MULTILINE):
                assert main(shlex.split(line, comments=True)) == 0
        assert shown in capsys.readouterr().out


def test_the_page_of_public_names_has_every_export_and_no_other():
    rows = [
        line.split("|")[2] for line in (ROOT / "docs/api.md").read_text().splitlines() if line.startswith("|")
    ]
    assert sorted(re.findall(r"`(\w+)`", "".join(rows))) == sorted(fastse.__all__)


@pytest.mark.parametrize("page", ALL_PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files_and_headings_that_exist(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
        assert anchor in ["", *(re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings)]
