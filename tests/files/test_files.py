"""Loss files and portfolio files, as people save them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import gpu_ra as ra

CLEAN = {"Fire": [1234.5, 2.25, 1_000_000.0], "Vandskade Ø": [-3.5, 0.0]}
PLAIN = "Fire,Vandskade Ø\n1234.5,-3.5\n2.25,0\n1000000,\n"
GERMAN = "Fire;Vandskade Ø\n1.234,5;-3,5\n2,25;0\n1.000.000;\n"


def plain(risks):
    return {name: sample.tolist() for name, sample in risks.items()}


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        *(
            PLAIN.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        *(PLAIN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,\n")),
        *(PLAIN.replace(",", mark) for mark in ("\t", ";", "|", " , ")),
        GERMAN,
        GERMAN.replace(".", "\u00a0").replace("-", "−"),
        "sep=;\n" + GERMAN,
        "Date,Fire,Vandskade Ø\n43833,1234.5,-3.5\n43834,2.25,0\n43875,1e6,\n",
        "Claims, 2024 edition\n\n" + GERMAN,
        "Losses by line\nExported 2024-01-31\n\n" + PLAIN,
        "Losses by line,\n,\n" + PLAIN + "\nSource: the claims office\n",
        'Fire,Vandskade Ø\n"1,234.5",(3.5)\n$2.25,0\n"1,000,000",NA\n',
        'Fire,Vandskade Ø\n"1234,5","-3,5"\n"2,25",0\n1E+06\n',
        ",Fire,Vandskade Ø\n0,1234.5,-3.5\n1,2.25,0\n2,1000000,\n",
        "Day, Fire ,Vandskade   Ø\n01.02.2024,1234.5,-3.5\n02.02.2024,2.25,0\n"
        "03.02.2024,1e6,\n"
        "Total,1001236.75,-3.5",
    ],
)
def test_every_spelling_gives_the_clean_result(read, content):
    assert read(content) == CLEAN


def test_binary_formats(tmp_path):
    frame = pd.DataFrame({name: pd.Series(values) for name, values in CLEAN.items()})
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1)
    np.save(tmp_path / "a.npy", frame.to_numpy())
    assert (
        plain(ra.read_losses(tmp_path / "a.parquet"))
        == plain(ra.read_losses(tmp_path / "a.xlsx"))
        == CLEAN
    )
    assert list(plain(ra.read_losses(tmp_path / "a.npy")).values()) == list(CLEAN.values())
    for name in ("a.parquet", "a.xlsx", "a.npy"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-20])
        with pytest.raises(ValueError, match=name):
            ra.read_losses(tmp_path / name)


def test_a_pickled_array_is_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="objects"):
        ra.read_losses(tmp_path / "a.npy")


def test_sheets_and_their_size(tmp_path):
    book = openpyxl.Workbook()
    for sheet, value in ((book.active, 1), (book.create_sheet("Second"), 2)):
        sheet.append(["a"])
        sheet.append([value])
    book.save(path := tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="choose one with --sheet"):
        ra.read_losses(path)
    assert plain(ra.read_losses(path, sheet=" second")) == {"a": [2]}
    book["Second"]["A2"], book.active["A3"] = "a remark", "#DIV/0!"
    book.save(path)
    with pytest.warns(ra.DataWarning, match="A3"):
        assert plain(ra.read_losses(path)) == {"a": [1]}
    book.active["XFD1000000"] = 1
    book.save(path)
    with pytest.warns(ra.DataWarning, match="XFD1000000 of sheet1, far from|A3"):
        assert plain(ra.read_losses(path)) == {"a": [1]}
    for row in range(999_800, 10**6):
        book.active.cell(row, 200, row)
    book.save(path)
    with pytest.raises(ValueError, match="cells in a sheet's rectangle.*the limit is"):
        ra.read_losses(path)


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(ValueError, match="the limit is"):
        ra.read_losses(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("content", "message", "options", "settled"),
    [
        ("a;b\n1,234;5\n", "--decimal", {"decimal": ","}, {"a": [1.234], "b": [5]}),
        ("a;b\n1.234;5\n", "--decimal", {"decimal": ","}, {"a": [1234], "b": [5]}),
        ("a\n1,5\n2,5\n", "--decimal", {"decimal": ","}, {"a": [1.5, 2.5]}),
        ("2021,2022\n5,7\n", "--header-row", {"header_row": 1}, {"2021": [5], "2022": [7]}),
        ("1,2\n5,7\n", "--header-row", {"header_row": 0}, {"X1": [1, 5], "X2": [2, 7]}),
        ("a:b\n1:2\n", "--delimiter", {"delimiter": ":"}, {"a": [1], "b": [2]}),
        ("Łódź\n1\n".encode("utf-16")[:-1], "--encoding", None, None),
        ("a,b\n1,2\n1,234.5,6\n", "line 3", None, None),
        ("a,b\n1,2\n1O,3\n4,5\n", "line 3, column 'a': '1O' is not a finite number", None, None),
        ("a,b\noops,2\n1,3\n4,5\n", "line 2, column 'a': 'oops'", None, None),
        ("a,b\n1,2\n1e999,3\n", "line 3.*not a finite number", None, None),
        ("a;b\n1,5;2\n2.5;3\n", "line 3.*decimal mark", None, None),
        ("a,b\n1,2\nNaN,3\n4,5\n", "line 3, column 'a'.*--skip-missing", None, None),
        ("a,a\n1,2\n", "more than one column is named 'a'", None, None),
        ('a,b\n"1,2\n', "broken quoting", None, None),
        ("a,b\n", "no values", None, None),
        ("", "empty", None, None),
    ],
)
def test_what_cannot_be_read_safely_names_the_cause(read, content, message, options, settled):
    with pytest.raises(ValueError, match=f"losses.csv: .*{message}"):
        read(content)
    assert options is None or read(content, **options) == settled


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a,b\n1,2\n,3\n4,5\n", {}, "'a' has 1 empty cell"),
        ("a,b\n1,2\nNA,3\n4,5\n", {"skip_missing": True}, "'a' has 1 empty cell"),
        ("a,b,all\n1,2,3\n4,5,9\n", {}, "'all' is the sum of the other columns"),
        ("Year,a\n2020.5,1\n2021,7\n", {}, "'Year' looks like a label"),
        ("a\n1\n2\n4\n8\n15\n", {}, "line 6 is the sum of those above"),
    ],
)
def test_what_is_doubtful_warns(read, content, options, message):
    with pytest.warns(ra.DataWarning, match=message):
        read(content, **options)


def test_columns_are_chosen_by_name_and_accounted_for(tmp_path, read):
    assert read(PLAIN, columns=["VANDSKADE ø ", "fire"]) == dict(reversed(CLEAN.items()))
    with pytest.raises(ValueError, match="no column 'Fier'.*did you mean 'Fire'"):
        read(PLAIN, columns=["Fier"])
    notes = ra.read_losses(tmp_path / "losses.csv", columns=["Fire"]).notes
    assert notes == ["used: Fire (3 values)", "left out: Vandskade Ø (not chosen)"]


def test_long_form(read):
    content = "id,Line,Paid\n1,Motor,5\n2,fire,1.5\n3, motor ,7\n"
    assert read(content, value="paid", by="LINE") == {"fire": [1.5], "Motor": [5, 7]}
    assert list(read("by,v\nCafé,1\nCafe\u0301,2\n", value="v", by="by")) == ["Café"]
    with pytest.warns(ra.DataWarning, match="look alike"):
        read(content + "4,Motor.,9\n", value="paid", by="line")
    with pytest.raises(ValueError, match="line 5 has a paid but no line"):
        read(content + "4,,9\n", value="paid", by="line")


def test_public_data(data):
    path = data("wisconsin_lgpif_claims.csv")
    truth = {
        name: group.tolist() for name, group in pd.read_csv(path).groupby("EntityType")["Claim"]
    }
    assert plain(ra.read_losses(path, value="Claim", by="EntityType")) == truth
    with pytest.warns(ra.DataWarning, match="'Total' is the sum"):
        ra.read_losses(data("danishmulti.csv"))


def test_a_level_beyond_the_sample_warns():
    with pytest.warns(ra.DataWarning, match="level 0.999 is beyond what risk 'a' can support"):
        ra.risk_table({"a": range(100), "b": range(2000)}, [0.99, 0.999])


def test_a_portfolio_mixes_distributions_and_samples(tmp_path):
    (tmp_path / "losses.csv").write_text(GERMAN)
    text = """
        version = 1
        [risks.fire]
        Distribution = " Lomax"
        args = {c = 2}
        count = 2
        [risks.water]
        file = "losses.csv"
        column = "fire"
        [risks.assets]
        sample = [1, 2]
        weights = [3, 1]
        negate = true
    """
    (tmp_path / "book.toml").write_text(text, encoding="utf-16")
    risks = ra.read_portfolio(tmp_path / "book.toml")
    assert list(risks) == ["fire 1", "fire 2", "water", "assets"]
    assert ra.comonotonic_sum(risks).mean() == pytest.approx(2 + np.mean(CLEAN["Fire"]) - 1.25)
    assert list(ra.read_portfolio(tmp_path / "book.toml", columns=["Assets"])) == ["assets"]


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('distribution = "lognormal"', "unknown distribution 'lognormal'; did you mean 'lognorm'"),
        ('distribution = "describe"', "unknown distribution"),
        ("distribution = \"__import__('os')\"", "unknown distribution"),
        ('distribution = "norm"\nscal = 2', "unknown norm parameter 'scal'.*did you mean 'scale'"),
        ('distribution = "lomax"', "needs the parameter 'c'"),
        ('distribution = "lomax"\nc = "1+1"', "c must be a number"),
        ('distribution = "lomax"\nc = -1', "does not accept"),
        ('distribution = "norm"\ncount = 1000000000', "the limit is 1,000,000"),
        ('distribution = "norm"\ncount = 0', "count must be at least 1"),
        ('distrib = "norm"', "did you mean 'distribution'"),
        ("sample = []", "empty"),
        ("sample = [1, nan]", "NaN"),
        ('file = "absent.csv"', "no file"),
    ],
)
def test_portfolio_errors_name_the_risk_and_the_nearest_word(tmp_path, entry, message):
    (tmp_path / "book.toml").write_text(f"[risks.fire]\n{entry}")
    with pytest.raises((ValueError, TypeError), match=f"book.toml: risk 'fire': .*{message}"):
        ra.read_portfolio(tmp_path / "book.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 2", "upgrade"),
        ("[risk.a]", "did you mean 'risks'"),
        ("", "no risks"),
        ("a =", "not valid TOML"),
    ],
)
def test_portfolio_files_that_are_wrong_as_a_whole(tmp_path, text, message):
    (tmp_path / "book.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        ra.read_portfolio(tmp_path / "book.toml")
