"""A run's tables, as spreadsheets and editors save them."""

import re

import pytest

from psqp_dist.errors import UserError
from psqp_dist.training.records.tables import Table, read_table, stored_sheet
from tests.training.damage import EDITORS

COLUMNS = ["step", "loss", "violation", "k"]
TEXT = "step,loss,violation,k\n1,0.25,1e-05,-3.5\n10,1234.5,nan,2.0\n1000,0.125,0.0,1.125\n"
GERMAN = TEXT.replace(",", ";").replace(".", ",")


def quoted(text, delimiter):
    return re.sub(f"[^{delimiter}\n]+", r'"\g<0>"', text)


SAVED = {
    "semicolons": TEXT.replace(",", ";"),
    "decimal commas": GERMAN,
    "tabs": TEXT.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "quoted": quoted(TEXT, ","),
    "quoted decimal commas": quoted(GERMAN, ";").replace(";", ","),
    "thousands": TEXT.replace("1000", '"1,000"').replace("1234", '"1,234').replace(".5,n", '.5",n'),
    "German thousands": GERMAN.replace("1000", "1.000").replace("1234", "1.234"),
    "steps with decimals": re.sub(r"(?m)^\d+", r"\g<0>.0", TEXT),
    "a step with an exponent": TEXT.replace("1000", "1.00E+03"),
    "a delimiter line": f"sep=;\n{GERMAN}",
    "carriage returns": TEXT.replace("\n", "\r"),
    "capitals": TEXT.replace("step,loss", "Step , LOSS"),
    "spaces": TEXT.replace(",", ", "),
    "empty rows and columns": TEXT.replace("\n", ",,\n,,,,,\n\n"),
    "moved columns": re.sub(r"(?m)^(.*?),(.*)$", r"\2,\1", TEXT),
    "a row that a kill cut short": f"{TEXT}1010,0.1",
    "zeros after a power cut": TEXT + "\0" * 50,
}


def continued(path, content):
    path.write_bytes(content)
    table = Table(path, COLUMNS, stored_sheet(path, COLUMNS), lambda step: step <= 1000)
    table.start()
    table.add({"step": 1001, "loss": 1.0, "violation": 2.0, "k": 3.0})
    return path.read_text()


@pytest.mark.parametrize("way", [*SAVED, *EDITORS])
def test_ways_of_saving_change_nothing(way, tmp_path):
    content = SAVED[way].encode() if way in SAVED else EDITORS[way](TEXT.encode())
    assert continued(tmp_path / "metrics.csv", content) == f"{TEXT}1001,1.0,2.0,3.0\n"


def test_a_name_written_as_words_is_ours(tmp_path):
    (tmp_path / "validation.csv").write_text("Step,Violation,Validation Loss\n2,0.5,0.25\n")
    expected = {"step": [2], "violation": [0.5], "validation_loss": [0.25]}
    assert read_table(tmp_path / "validation.csv") == expected


def test_a_title_notes_and_columns_of_the_users_stay(tmp_path):
    noted = 'A title\nstep,loss,violation,k,why\n1,0.5,0.1,2,"a, b"\nmean,0.5\n2,0.4,0.1,2,\n'
    expected = noted.replace("mean,0.5", "mean,0.5,,,") + "1001,1.0,2.0,3.0,\n"
    assert continued(tmp_path / "metrics.csv", noted.encode()) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("step", "iteration"), "no row with the header step,loss,violation,k"),
        (TEXT.partition("\n")[2], "no row with the header"),
        (TEXT.replace("loss", "error"), "line 1: the column 'loss' is gone"),
        (TEXT.replace(",k", ",loss"), "line 1: two columns are named 'loss'"),
        (TEXT.replace(".", ","), "line 2, has more numbers than the header"),
        (TEXT.replace("0.25", "25%"), "line 2: '25%' under 'loss' is no number"),
        (TEXT.replace("\n10,", "\n10.5,"), "line 3: the step '10.5' is no whole number"),
        (TEXT.replace("\n10,", '\n"10,'), "line 3: .* quotes"),
        (TEXT.replace("\n10,", "\n\0\0,"), "line 3, holds bytes that are no text"),
        ("step;loss;violation;k\n1;1,234;0;1\n", "line 2: .* which decimal mark '1,234' has"),
    ],
)
def test_what_would_be_a_guess_is_refused(text, message, tmp_path):
    with pytest.raises(UserError, match=f"(?s){message}.*Mend metrics.csv"):
        continued(tmp_path / "metrics.csv", text.encode())
