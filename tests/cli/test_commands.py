import json
import sys
from pathlib import Path

import pytest
from scipy import stats

import gpu_ra as ra
from gpu_ra import plot
from gpu_ra._cli import doctor
from gpu_ra._cli.main import main
from gpu_ra._engine import selection
from tests.emulator.device import EmulatedDevice
from tests.emulator.sanitized import replacing
from tests.truth import Couplings

OPRISK = str(Path(__file__).parents[2] / "docs" / "examples" / "oprisk.toml")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pair.csv").write_text("x,y\n1,2\n2,3\n3,4\n4,9\n")

    def run(*arguments, status=0):
        assert main([word for argument in arguments for word in argument.split()]) == status
        return capsys.readouterr()

    return run


def test_var_as_text_and_json(run):
    text = run("var", OPRISK, "--level 0.99 --backend numpy --shares").out
    assert all(word in text for word in ("178,304", "514,101.8", "2,556,326", "numpy", "line4"))
    first, second = json.loads(run("var", OPRISK, "--level 0.99 0.995 --json --two-grid").out)
    assert (first["level"], second["level"]) == (0.99, 0.995)
    assert (
        first["best"]["lower"]
        <= first["best"]["value"]
        < first["comonotonic"]
        < first["worst"]["lower"]
    )
    assert first["worst"]["lower"] <= 2_556_325.4 <= first["worst"]["upper"]


def test_es_prints_strict_json_when_infinite(run):
    (entry,) = json.loads(run("es", OPRISK, "--level 0.99 --json").out)
    assert entry["comonotonic"] == entry["best"]["value"] == "Infinity"
    (entry,) = json.loads(run("es pair.csv --level 0.5 --json").out)
    assert (entry["best"]["value"], entry["worst"]["value"]) == (8, 10)


def test_ordered_and_mix(run):
    (entry,) = json.loads(run("ordered pair.csv --level 0.25 --json").out)
    assert set(entry["couplings"]) == {
        "independent",
        "comonotonic",
        "countermonotonic",
        "directional",
    }
    assert (
        entry["best"]["value"] <= entry["best_ordered"]["value"] <= entry["worst_ordered"]["value"]
    )
    assert "spread reduction" in run("ordered pair.csv --level 0.25 --up-to 0.75").out
    assert json.loads(run("mix pair.csv --n-rows 64 --json").out)["verdict"] == "not mixable"


def test_crossing_samples_are_repaired_only_on_request(run):
    Path("cross.csv").write_text("x,y\n1,2\n2,3\n6,5\n")
    assert "--isotonic" in run("ordered cross.csv --level 0.5", status=2).err
    assert "cross by 0.333" in run("ordered cross.csv --level 0.5 --isotonic").err


@pytest.mark.parametrize(
    "command",
    [
        "var --level 0.5 0.75 --scenarios s.csv",
        "es --level 0.5",
        "mix --n-rows 64",
        "ordered --level 0.5",
    ],
)
def test_each_command_draws_and_exports(run, command):
    name, _, options = command.partition(" ")
    assert (
        "used: x (4 values), y (4 values)"
        in run(name, "pair.csv", options, "--plot p.png --csv t.csv").err
    )
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    assert len(Path("t.csv").read_text().splitlines()) >= 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.csv --level 0.9", "absent.csv"),
        ("pair.csv --level 99", "write 0.99"),
        ("pair.csv --level 0.5 --columns x,z", "no column 'z'"),
        ("pair.csv --level 0.5 --value x", "--by"),
        ("pair.csv --level 0.5 --csv pair.csv", "overwrite the input"),
        ("pair.csv --level 0.5 --plot p.xyz", ".png"),
        ("pair.csv --level 0.5 --n-rows 100000000000", "bytes"),
    ],
)
def test_bad_input_is_one_line_and_status_2(run, arguments, message):
    output = run("var", arguments, status=2)
    assert output.out == ""
    assert message in output.err.splitlines()[-1]


def test_progress_shows_on_a_terminal_alone(run, monkeypatch):
    assert "sweeps" not in run("var", OPRISK, "--level 0.9").err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "sweeps" in run("var", OPRISK, "--level 0.9").err


@pytest.mark.skipif(selection.gpu_present(), reason="there is a GPU")
def test_doctor_without_a_gpu(run):
    assert (
        "cpu: ok\ncuda: unavailable\n  why: the cuda backend found no usable GPU"
        in run("doctor").out
    )
    assert not Path(doctor.REPORT).exists()


@pytest.mark.slow
def test_doctor_with_a_gpu(run, emulated, monkeypatch):
    monkeypatch.setattr(doctor, "THOROUGH_SIZES", [33])
    monkeypatch.setattr(doctor, "BENCHMARK_ROWS", [64])
    monkeypatch.setattr(doctor, "JOB_RISKS", 3)
    monkeypatch.setattr(doctor, "JOB_ROWS", 100)
    run("doctor")
    report = json.loads(Path(doctor.REPORT).read_text())
    assert (report["backends"]["cuda"]["state"], list(report["timings"][0])) == (
        "ok",
        ["n_rows", "numpy", "cpu", "cuda"],
    )
    assert [list(job) for job in report["jobs"]] == [["job", "cpu", "cuda", "speed-up"]] * 3


def test_doctor_with_a_faulty_gpu(run, install_device):
    install_device(EmulatedDevice(edit=replacing("moments.cu", "d = sum - origin", "d = sum")))
    assert "moments at 33 rows" in run("doctor", status=1).out


def test_plots_show_the_results_own_numbers():
    total = ra.countermonotonic_sum([stats.gamma(5), stats.poisson(5)])
    assert len(plot.crossings(total, total.value_at_risk(0.5)).axes[0].lines[-1].get_xdata()) == 12
    bound = ra.worst_var({"$a_$": stats.lomax(2), "b": stats.lomax(2)}, 0.9)
    x, y = plot.copula(bound, risks=("b", "$a_$")).axes[0].collections[0].get_offsets().T
    assert (x + y).tolist() == pytest.approx([1] * len(x))


def test_range_var_tail_probabilities_and_variance(run):
    risks = [[1, 2, 3, 4], [2, 3, 4, 9]]
    truth = Couplings(risks)
    for command, values in {
        "rvar --level 0.25 --up-to 0.75": [
            truth.best_rvar(0.25, 0.75),
            truth.worst_rvar(0.25, 0.75),
        ],
        "tail --threshold 6": [truth.least(truth.totals > 6), truth.most(truth.totals >= 6)],
        "variance": [truth.min_variance(), truth.most((truth.totals - 7) ** 2)],
    }.items():
        name, _, flags = command.partition(" ")
        entries = json.loads(run(name, "pair.csv --json --csv out.csv", flags).out)
        assert [entry["value"] for entry in entries] == pytest.approx(values, rel=2e-3)
        assert len(Path("out.csv").read_text().splitlines()) == 3
        assert entries[1]["measure"] in run(name, "pair.csv --plot out.png", flags).out


def test_shares_of_the_worst_es_are_the_risks_own(run):
    (entry,) = json.loads(run("es pair.csv --level 0.5 --shares --json").out)
    assert entry["shares"] == pytest.approx({"x": 0.35, "y": 0.65})


def test_ordered_takes_a_checkpoint(run):
    command = "ordered pair.csv --level 0.25 0.5 --checkpoint run.ra"
    assert run(command).out == run(command).out == run(command.split(" --check")[0]).out
    assert "another problem" in run(command, "--up-to 0.9", status=2).err


def test_rearrangements_and_distributions_export():
    result = ra.rearrange([[1, 1], [2, 2], [3, 3]], "min")
    assert json.loads(result.to_json())["value"] == result.to_frame()["value"].iloc[-1] == 4
    total = ra.comonotonic_sum([stats.uniform()] * 2)
    assert json.loads(total.to_json())["variance"] == pytest.approx(1 / 3)
    assert total.to_csv().splitlines()[1].startswith("0.5,1.0,1.5")
