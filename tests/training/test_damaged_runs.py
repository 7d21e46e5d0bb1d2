"""A resume never erases what it cannot read. It writes again what it can, or names the remedy."""

import re
import shlex
import shutil

import pytest
import torch
from safetensors.torch import load_file, save_file

import psqp_dist as psqp
from psqp_dist.cli import main
from psqp_dist.errors import UserError
from tests.launching import (
    ROOT,
    assert_same_run,
    metrics,
    refused,
    summary,
    train,
    without_pictures,
)
from tests.training.damage import DAMAGE, EDITORS, change, contents
from tests.training.own import KNOWN, PROBLEM, trained, written

# The true value is one that the training passes on its way, so the best weights are early ones.
SOURCE = PROBLEM + KNOWN
WORDS = (
    *("optimizer.name=sqp", "optimizer.lr=0.1", "optimizer.rho=0.5", "schedule.decay=0"),
    *("steps=8", "log_every=1", "validation.every=2", "checkpoint_every=4"),
)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A problem, its run of 8 steps from the weights of another, and the same run of 12."""
    folder = tmp_path_factory.mktemp("home")
    first = trained(folder, SOURCE, "steps=1", out="first")
    trained(folder, SOURCE, *WORDS, f"init={first}", out="short")
    trained(folder, SOURCE, *WORDS, f"init={first}", "steps=12", out="long")
    assert summary(folder / "long")["best"]["step"] < 8
    return folder


@pytest.fixture
def run(home, tmp_path):
    return shutil.copytree(home / "short", tmp_path / "run")


@pytest.fixture
def words(home, run):
    return home / "mine.yaml", *WORDS, f"init={home / 'first'}", "--out", run, "--resume"


@pytest.fixture
def resume(words, capsys):
    """Resumes the run, and returns its warnings."""

    def call(*more):
        capsys.readouterr()
        with without_pictures():
            assert main(["train", *map(str, words), *more]) == 0
        return "".join(re.findall("warning: .*\n", capsys.readouterr().err))

    return call


@pytest.fixture
def refusal(words, run, capsys):
    """The message of a resume that must fail and change nothing."""

    def call(*more):
        before = contents(run)
        message = refused(capsys, "train", *words, *more)
        assert contents(run) == before
        return message

    return call


def test_a_whole_finished_run_is_left_alone(run, resume):
    before = contents(run)
    assert not resume()
    assert contents(run) == before


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    "name", ["summary.json", "weights.safetensors", "psqp.json", "problem_files/origin.txt"]
)
def test_what_can_be_derived_is_written_again(name, damage, run, resume):
    if (name, damage) == ("problem_files/origin.txt", "truncated"):
        damage = "empty"  # a shorter path is a folder that has gone, which is no damage
    before = contents(run)
    left = change(run / name, DAMAGE[damage])
    warnings = resume()
    after = contents(run)
    assert before.items() <= after.items()
    if left:
        assert left in after.values()
        assert name in warnings


@pytest.mark.parametrize("name", ["config.yaml", "init.safetensors"])
def test_a_missing_input_is_written_again(name, run, resume):
    before = contents(run)
    (run / name).unlink()
    assert name in resume()
    assert contents(run) == before


def test_restored_weights_are_written_again_as_they_were(run, resume):
    resume("restore=1e-12")
    before = contents(run)
    (run / "weights.safetensors").unlink()
    resume("restore=1e-12")
    assert contents(run) == before


@pytest.mark.parametrize("damage", ["truncated", "garbage", "a list", "other keys"])
@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("config.yaml", "remove it"),
        ("init.safetensors", "remove it"),
        ("best.safetensors", "move it out"),
    ],
)
def test_what_cannot_be_read_is_refused_and_the_remedy_works(
    name, remedy, damage, home, run, resume, refusal
):
    change(run / name, DAMAGE[damage])
    message = refusal("steps=12")
    assert str(run / name) in message
    assert remedy in message
    (run / name).unlink()
    assert name in resume("steps=12")
    assert_same_run(run, home / "long")
    psqp.load_model(run, best=True)


@pytest.mark.parametrize("editor", EDITORS)
def test_files_that_an_editor_has_saved_are_read(editor, home, run, resume):
    names = ["config.yaml", "summary.json", "psqp.json", "metrics.csv", "validation.csv"]
    names += ["problem_files/origin.txt", "checkpoints/step-000000008/checksums.json"]
    for name in names:
        change(run / name, EDITORS[editor])
    before = contents(run)
    assert not resume()
    assert contents(run) == before
    assert not resume("steps=12")
    assert_same_run(run, home / "long")
    assert metrics(run, "validation.csv") == metrics(home / "long", "validation.csv")


def test_comments_in_the_config_are_kept(run, resume):
    noted = change(run / "config.yaml", lambda raw: b"# my best so far\n" + raw)
    assert "earlier-config.yaml" in resume("steps=12")
    assert (run / "earlier-config.yaml").read_bytes() == noted


def test_without_its_config_a_run_still_refuses_another(run, refusal):
    (run / "config.yaml").unlink()
    assert "seed was 0 and is now 1" in refusal("seed=1")


def test_an_older_checkpoint_cannot_vouch_for_the_config(tmp_path, capsys):
    stored = ROOT / "tests/formats/1/sqp-adam"
    run = shutil.copytree(stored, tmp_path / "run")
    (run / "config.yaml").unlink()
    words = "train", stored / "config.yaml", "--out", run, "--resume"
    assert "does not fit" in refused(capsys, *words, "optimizer.name=sqp-soap")
    train(stored / "config.yaml", run, "--resume")
    assert "may not be the one it began with" in capsys.readouterr().err
    assert_same_run(run, stored)
    assert summary(run)["world_size"] == 2
    psqp.load_model(run, best=True)


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_copy_of_the_problem_is_refused(damage, home, run, resume, refusal):
    change(run / "problem_files/mine.py", DAMAGE[damage])
    assert "put the problem's files there" in refusal()
    with pytest.raises(UserError, match=r"(?s)mine\.py.*put the problem's files there"):
        psqp.load_model(run)
    shutil.copy(home / "mine.py", run / "problem_files")
    assert not resume()


def test_a_module_that_the_copy_has_lost_is_named(tmp_path):
    written(tmp_path, PROBLEM)
    (tmp_path / "a_neighbour.py").write_text("")
    run = trained(tmp_path, f"{PROBLEM}\ndef unused():\n    import a_neighbour\n")
    (run / "problem_files/a_neighbour.py").unlink()
    with pytest.warns(UserWarning, match=r"problem_files/a_neighbour\.py is missing"):
        psqp.load_model(run)


@pytest.mark.parametrize(
    "replace",
    [
        lambda path: save_file(load_file(path), path),
        lambda path: save_file(load_file(path), path, {"figures": "[1]"}),
        lambda path: save_file(load_file(path), path, {"figures": '{"step": 2}'}),
        lambda path: save_file({"other": torch.ones(1)}, path),
    ],
    ids=["no figures", "a list", "few figures", "another model"],
)
def test_best_weights_that_cannot_be_ranked_are_not_replaced(replace, run, refusal):
    replace(run / "best.safetensors")
    assert "may hold better weights" in refusal("steps=12")


@pytest.mark.parametrize("steps", [2, 12])
def test_best_weights_that_are_the_checkpoints_are_written_again(steps, home, tmp_path):
    assert summary(home / "long")["best"]["step"] == 2
    words = home / "mine.yaml", tmp_path, *WORDS, f"init={home / 'first'}"
    train(*words, "steps=2")
    change(tmp_path / "best.safetensors", DAMAGE["truncated"])
    train(*words, f"steps={steps}", "--resume")
    assert contents(tmp_path)["best.safetensors"] == contents(home / "long")["best.safetensors"]


def test_weights_of_another_model_are_set_aside(home, run, resume):
    save_file({"other": torch.ones(1)}, run / "weights.safetensors")
    with pytest.raises(UserError, match=r"(?s)do not fit.*--resume"):
        psqp.load_model(run)
    assert "another model" in resume()
    assert_same_run(run, home / "short")


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["index.json", "checksums.json", ".metadata", "__0_0.distcp"])
def test_the_checkpoint_before_a_damaged_one_gives_the_same_run(name, damage, home, run, resume):
    change(run / "checkpoints/step-000000008" / name, DAMAGE[damage])
    assert "damaged-step-000000008" in resume()
    assert_same_run(run, home / "short")
    assert metrics(run, "validation.csv") == metrics(home / "short", "validation.csv")


def test_nothing_is_set_aside_by_a_resume_that_is_refused(run, refusal):
    for name in ("checkpoints/step-000000008/index.json", "summary.json", "psqp.json"):
        change(run / name, DAMAGE["garbage"])
    assert "steps=4 or more" in refusal("steps=3")


def test_what_was_set_aside_before_stays(run, resume):
    for text in ("one", "two"):
        (run / "summary.json").write_text(text)
        resume()
    assert {b"one", b"two"} <= set(contents(run).values())


@pytest.mark.parametrize("gone", [[], ["summary.json"], ["summary.json", "weights.safetensors"]])
def test_a_run_that_has_lost_its_checkpoints_does_not_start_again(gone, run, refusal):
    shutil.rmtree(run / "checkpoints")
    for name in gone:
        (run / name).unlink()
    assert re.search("no checkpoint left.*--overwrite", refusal())


def test_a_folder_that_may_not_be_ours_is_refused_with_its_marker(run, refusal):
    shutil.rmtree(run / "checkpoints")
    (run / "psqp.json").unlink()
    assert 'psqp.json is missing or damaged: if it was a run folder, write {"kind"' in refusal()
    psqp.load_model(run)


@pytest.mark.parametrize("name", ["metrics.csv", "validation.csv"])
@pytest.mark.parametrize("damage", ["missing", "empty", "truncated"])
def test_rows_that_were_lost_are_named_and_the_rest_stay(name, damage, home, run, resume):
    left = change(run / name, DAMAGE[damage]) or b""
    assert f"{name} lacks its rows" in resume("steps=12")
    table, whole = (run / name).read_bytes(), (home / "long" / name).read_bytes()
    assert table.startswith(left[: left.rfind(b"\n") + 1])
    assert table.splitlines()[-2:] == whole.splitlines()[-2:]
    assert any(content.startswith(left) for content in contents(run).values())


def test_a_number_that_was_cut_short_is_not_taken_for_whole(run, resume):
    change(run / "validation.csv", lambda raw: raw[: raw.index(b"\n4,") - 9])
    assert "validation.csv lacks its rows from step 3 to 6" in resume()
    assert (run / "validation.csv").read_text().splitlines()[1].endswith(",")


@pytest.mark.parametrize("name", ["metrics.csv", "validation.csv"])
@pytest.mark.parametrize("damage", ["garbage", "other keys"])
@pytest.mark.parametrize("steps", [8, 12])
def test_a_table_that_cannot_be_read_is_refused(name, damage, steps, run, refusal):
    change(run / name, DAMAGE[damage])
    assert f"Mend {name}, or move it out" in refusal(f"steps={steps}")


def test_notes_in_a_table_stay_and_the_pictures_are_drawn(home, run, words):
    header, *rows = (run / "metrics.csv").read_text().replace(",", ";").replace(".", ",").split()
    lines = ["My run", f"{header};remark", f"{rows[0]};a start", "then it fell", *rows[1:]]
    (run / "metrics.csv").write_text("\r\n".join(lines), encoding="utf-8-sig")
    (run / "curves.png").write_text("no picture")
    assert main(["train", *map(str, words), "steps=12"]) == 0
    assert re.match(
        r"(?s)My run\n.*,remark\n.*,a start\nthen it fell", (run / "metrics.csv").read_text()
    )
    assert metrics(home / "long").items() <= metrics(run).items()
    assert (run / "curves.png").read_bytes().startswith(b"\x89PNG")


def test_a_note_on_a_row_that_is_cut_off_is_kept(run, resume):
    shutil.rmtree(run / "checkpoints/step-000000008")
    noted = change(run / "metrics.csv", lambda raw: raw.rstrip() + b",the end\n")
    assert "earlier-metrics.csv" in resume()
    assert (run / "earlier-metrics.csv").read_bytes() == noted


@pytest.mark.parametrize("damage", DAMAGE)
def test_the_command_that_load_model_advises_writes_the_weights(damage, home, run):
    change(run / "weights.safetensors", DAMAGE[damage])
    with pytest.raises(UserError, match=r"weights\.safetensors") as caught:
        psqp.load_model(run)
    with without_pictures():
        assert main(shlex.split(re.search("`psqp (.*)`", str(caught.value))[1])) == 0
    assert_same_run(run, home / "short")


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    ("name", "remedy"), [("config.yaml", "writes it again"), ("best.safetensors", "Put a copy")]
)
def test_load_model_names_the_file_and_the_remedy(name, remedy, damage, run):
    change(run / name, DAMAGE[damage])
    with pytest.raises(UserError, match=f"(?s){name}.*{remedy}"):
        psqp.load_model(run, best=True)


def test_load_model_takes_no_default_for_a_dtype_that_is_cut_off(run):
    change(run / "config.yaml", lambda raw: raw.partition(b"dtype")[0])
    with pytest.raises(UserError, match="is not whole"):
        psqp.load_model(run)


def test_load_model_advises_no_resume_without_a_checkpoint(run):
    shutil.rmtree(run / "checkpoints")
    (run / "weights.safetensors").unlink()
    with pytest.raises(UserError, match="No checkpoint is left"):
        psqp.load_model(run)
