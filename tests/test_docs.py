"""Runs the manual's snippets, page by page, in an empty folder."""

import re
import shlex
from contextlib import suppress

import pytest

from psqp_dist.cli import main
from psqp_dist.problems.lookup import BUNDLED, problem_class
from psqp_dist.studies import study
from psqp_dist.studies.space import SweepConfig
from psqp_dist.training.config.loading import keys_of
from psqp_dist.training.config.schema import Config
from tests.forking import forked_python
from tests.launching import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


class ReachedRay(Exception):
    pass


def reach_ray(address):
    raise ReachedRay


def run_command(line, shortened):
    words = shlex.split(line, comments=True) + ["steps=2"] * (shortened and "doctor" not in line)
    if words[0] == "scripts/test":  # which is running now
        return
    if words[0] == "torchrun":
        forked_python(*words[3:], ranks=int(words[2]))
    else:
        assert words[0] in ("psqp", "scripts/psqp")
        with suppress(ReachedRay):
            assert main(words[1:]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_lead_somewhere(page, tmp_path, monkeypatch, debug_mode):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(study, "ray_cluster", reach_ray)
    text, script = page.read_text(), ""
    for language, code in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", text):
        if named := re.match(r"# (\w+\.(py|yaml))\n", code):
            (tmp_path / named[1]).write_text(code)
        elif language == "sh":
            for line in code.splitlines():
                run_command(line, page.name != "tutorial.md")
        elif language != "text":  # pseudocode
            assert language == "python"
            script += code
    if script:
        ranks = 2 if "init_process_group" in script else 1
        (tmp_path / "page.py").write_text(script + "dist.destroy_process_group()\n" * (ranks > 1))
        forked_python("page.py", ranks=ranks)
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists()


def test_every_key_is_documented():
    keys = {key for name in BUNDLED for key in keys_of(Config[problem_class(name).Options])}
    for page, wanted in [("configuration.md", keys), ("sweeps.md", keys_of(SweepConfig))]:
        text = (ROOT / "docs" / page).read_text()
        assert not [key for key in wanted if not re.search(f"`{key}[`.]", text)]
