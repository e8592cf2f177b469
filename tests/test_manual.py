"""The manual's examples run as doctests. These check that it is whole."""

import re
import tomllib
from pathlib import Path

import pytest

import gpu_ra as ra
from gpu_ra import plot
from gpu_ra._bounds.end import Source
from gpu_ra._routes import KNOWLEDGE, MEASURES, supports
from tests.surface import parameters

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]


def test_the_reference_names_everything_public():
    words = set(
        re.findall(
            r"\w+",
            "".join(
                (ROOT / "docs" / x).read_text(encoding="utf-8")
                for x in ("api.md", "closed-forms.md")
            ),
        )
    )
    assert {*ra.__all__, *plot.__all__} - words == {"__version__"}


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(
            r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
        ):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
                slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in slugs


def test_the_support_table_is_the_solvers_own():
    lines = ["| " + " | ".join(["", *(measure.title for measure in MEASURES)]).lstrip() + " |"]
    lines += ["|" + "---|" * (len(MEASURES) + 1)]
    for known in KNOWLEDGE:
        cells = "".join(" yes |" if supports(measure, known) else " |" for measure in MEASURES)
        lines.append(f"| {known.title} |{cells}")
    assert "\n".join(lines) in (ROOT / "docs" / "dependence.md").read_text(encoding="utf-8")


def test_every_source_of_an_end_is_proven_in_the_methods():
    methods = (ROOT / "docs" / "methods.md").read_text(encoding="utf-8").lower()
    bold = {text.removeprefix("the ").rstrip(".") for text in re.findall(r"\*\*(.*?)\*\*", methods)}
    assert {source.lower() for source in Source} - bold == set()


def test_help_explains_every_option():
    for name, *_ in parameters(ra.worst_var):
        assert name == "options" or f"\n    {name} : " in ra.worst_var.__doc__


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"seed": 1}, "did you mean 'rng'"),
        ({"level_": 1}, "'level_'$"),
        ({"ordered": "False"}, "not the text"),
    ],
)
def test_a_hint_is_right_or_absent(option, message):
    with pytest.raises(TypeError, match=message):
        ra.worst_var([[1], [2]], 0.5, **option)


def test_the_architecture_lists_packages_in_the_order_of_the_import_contract():
    contract = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    layers = contract["contracts"][0]["layers"]
    depths = {name: k for k, layer in enumerate(layers) for name in re.findall(r"\w+", layer)}
    table = (ROOT / "docs/architecture.md").read_text().split("| Package |")[1].split("\n\n")[0]
    listed = [
        depths[name]
        for line in table.splitlines()[2:]
        for name in re.findall(r"\w+", line.split("|")[1])
    ]
    assert len(listed) > 15
    assert listed == sorted(listed)


def test_the_wheel_takes_every_folder_and_file_of_the_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    files = [x.relative_to(ROOT) for x in (ROOT / "gpu_ra").rglob("*") if x.is_file()]
    files = [x for x in files if "__pycache__" not in x.parts]
    assert {".".join(x.parent.parts) for x in files} <= {*listed["packages"]}
    assert {x.name for x in files if x.suffix != ".py"} == {*listed["package-data"]["gpu_ra"]}
