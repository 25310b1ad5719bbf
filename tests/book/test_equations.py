"""svymix.textbook cites the book's equations by number, and the book prints all of it."""

import ast
import re

import pytest
import yaml
from bs4 import BeautifulSoup

from svymix import textbook
from tools import ROOT

SOURCES = {path: path.read_text("utf-8") for path in ROOT.glob("src/svymix/textbook/*.py")}
FUNCTIONS = {
    node.name: (ast.get_docstring(node), ast.get_source_segment(text, node), path.stem)
    for path, text in sorted(SOURCES.items())
    for node in ast.parse(text).body
    if isinstance(node, ast.FunctionDef)
}
NUMBER = r"\(\d+\.\d+\)"
CITATION = rf"({NUMBER}) (eq-[\w-]+)"


@pytest.fixture(scope="module")
def chapters():
    toc = yaml.safe_load((ROOT / "_toc.yml").read_text("utf-8"))
    files = [one["file"] for part in toc["parts"] if "numbered" in part for one in part["chapters"]]
    return {file: (ROOT / f"{file}.md").read_text("utf-8") for file in files}


@pytest.fixture(scope="module")
def equations(chapters):
    """Each label's number, and its chapter's number and file."""
    return {
        label: (f"({chapter}.{place})", chapter, file)
        for chapter, (file, text) in enumerate(chapters.items(), 1)
        for place, label in enumerate(re.findall(r"^\$\$ \((.+)\)$", text, re.M), 1)
    }


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_cites_its_equations_rightly(equations, name):
    docstring, source, module = FUNCTIONS[name]
    cited = re.findall(CITATION, docstring or "")
    assert cited or module == "arrays" or name == "group_sum"  # they compute no equation
    for number, label in cited:
        right, chapter, file = equations[label]
        assert number == right, f"{label} is now {right}. Renumber it in the comments too."
        assert f" {chapter} {file}.md" in textbook.__doc__
    assert set(re.findall(NUMBER, source)) == {number for number, _ in cited}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_chapter_prints_the_function(chapters, name):
    shown = ", ".join(re.findall(r"^show_source\((.*)\)$", "\n".join(chapters.values()), re.M))
    assert {name, FUNCTIONS[name][2]} & {one.split(".")[-1] for one in shown.split(", ")}


def test_the_built_pages_have_those_numbers(site, equations):
    for number, label in set(re.findall(CITATION, "".join(SOURCES.values()))):
        html = (site / f"{equations[label][2]}.html").read_text("utf-8")
        equation = BeautifulSoup(html, "html.parser").find(id=f"equation-{label}")
        assert equation.select_one(".eqno").text.startswith(number)
