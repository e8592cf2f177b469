"""Correlation matrices as people keep them, through the command line and from Python."""

import json

import numpy as np
import pandas as pd
import pytest

import gpu_ra as ra
from gpu_ra._cli.main import main
from gpu_ra._files.correlation import correlation_table
from gpu_ra._model.correlation import nearest_correlation, read_correlation

NAMES = ["Hull", "Cargo", "Crew"]
MATRIX = [[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]]
WHOLE = ",Hull,Cargo,Crew\nHull,1,0.5,-0.2\nCargo,0.5,1,0.1\nCrew,-0.2,0.1,1\n"
BARE = "1,0.5,-0.2\n0.5,1,0.1\n-0.2,0.1,1\n"
PAIRS = "One,Other,Rho\nHull,Cargo,0.5\nCrew,Hull,-0.2\nCargo,Crew,0.1\n"
FORMS = {
    "whole": WHOLE,
    "lower": ",Hull,Cargo,Crew\nHull,1,,\nCargo,0.5,1,\nCrew,-0.2,0.1,1\n",
    "upper, with dashes": ",Hull,Cargo,Crew\nHull,1,0.5,-0.2\nCargo,-,1,0.1\nCrew,-,-,1\n",
    "zeros for blanks": ",Hull,Cargo,Crew\nHull,1,0,0\nCargo,0.5,1,0\nCrew,-0.2,0.1,1\n",
    "no diagonal": ",Hull,Cargo,Crew\nHull,,,\nCargo,0.5,,\nCrew,-0.2,0.1,\n",
    "per cent": ",Hull,Cargo,Crew\nHull,100%,,\nCargo,50%,100%,\nCrew,-20%,10%,100%\n",
    "hundreds": ",Hull,Cargo,Crew\nHull,100,50,-20\nCargo,50,100,10\nCrew,-20,10,100\n",
    "another order and case": ",CREW,hull,Cargo\ncargo,.1,.5,1\nCrew,1,-.2,.1\nHULL,-.2,1,.5\n",
    "names on top alone": "Hull,Cargo,Crew\n" + BARE,
    "a risk that is not used": PAIRS + "Hull,Port,0.3\n",
    "pairs": PAIRS,
    "no names": BARE,
    "no names, and a comma after each line": BARE.replace("\n", ",\n"),
    "rounded": WHOLE.replace("Cargo,0.5,1", "Cargo,0.5004,0.9999"),
}
FAULTS = {
    "not symmetric.*'Hull' and 'Cargo'": WHOLE.replace("Cargo,0.5", "Cargo,0.4"),
    "both 0.5 and 0.3 for 'Hull' and 'Cargo'": PAIRS + "Hull,Cargo,0.3\n",
    "no entry for 'Cargo' and 'Crew'": PAIRS.replace("Cargo,Crew,0.1\n", ""),
    "no 'Crew'": WHOLE.replace("Crew", "Port"),
    "between -1 and 1.*'Hull' and 'Cargo'": WHOLE.replace("0.5", "1.5"),
    "diagonal must be 1": WHOLE.replace("Hull,1,", "Hull,4,"),
}


@pytest.fixture
def read(tmp_path):
    def read(text, names=NAMES):
        (path := tmp_path / "rho.csv").write_text(text)
        return read_correlation(correlation_table(path), names)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_matrix_and_says_how_it_was_matched(read, form):
    found = read(FORMS[form])
    assert found.matrix == pytest.approx(np.array(MATRIX), abs=5e-4 * (form == "rounded"))
    how = "position" if form.startswith("no names") else "name"
    assert any(f"matched to the risks by {how}" in note for note in found.notes)


@pytest.mark.parametrize("top", ["zone,30,7,12", "zone,30.0,7.0,12.0"])
@pytest.mark.parametrize("names", [["7", "12", "30"], ["Zone 7", "Zone 12", "Zone 30"]])
def test_numbers_as_names(read, top, names):
    text = f"{top}\n30,1,-0.2,0.1\n7,-0.2,1,0.5\n12,0.1,0.5,1\n"
    assert read(text, names).matrix.tolist() == MATRIX


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_refused_by_name(read, message):
    with pytest.raises(ValueError, match=message):
        read(FAULTS[message])


def test_the_nearest_valid_matrix_is_that_of_highams_example():
    nearest = nearest_correlation(np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]))
    assert nearest[0] == pytest.approx([1, 0.7607, 0.1573], abs=1e-4)


def test_a_matrix_far_from_any_valid_one_is_refused():
    wrong = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]
    with pytest.raises(ValueError, match="negative variance"):
        ra.copula_table(dict.fromkeys(NAMES, np.arange(50.0)), wrong, size=100)


def test_a_prescribed_matrix_on_a_second_sheet_is_used_as_it_stands(tmp_path, capsys):
    table = pd.DataFrame(np.random.default_rng(0).gamma(3, 10, (200, 3)), columns=NAMES)
    rule = np.array([[1, 0.75, 0.75], [0.75, 1, 0], [0.75, 0, 1]])
    table.to_csv(losses := tmp_path / "losses.csv", index=False)
    with pd.ExcelWriter(book := tmp_path / "book.xlsx") as writer:
        table.to_excel(writer, sheet_name="Losses", index=False)
        pd.DataFrame(rule, NAMES, NAMES).to_excel(writer, sheet_name="Rule")
    call = f"report {losses} --level 0.9 --rtol 0.1 --json --out {tmp_path / 'page.html'}"
    assert main(f"{call} --correlation {book} --correlation-sheet Rule".split()) == 0
    page = json.loads(capsys.readouterr().out)
    alone = table.quantile(0.9, interpolation="lower") - table.mean()
    formula = table.mean().sum() + np.sqrt(alone @ rule @ alone)
    assert page["figures"]["Variance-covariance"] == pytest.approx(formula)
    assert any("nearest valid one" in warning for warning in page["warnings"])
