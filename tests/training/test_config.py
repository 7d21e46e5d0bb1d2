"""Configs as people type and save them."""

import pytest

from psqp_dist.errors import UserError
from psqp_dist.training.config.loading import BUNDLED_CONFIGS, load_config, parse_overrides

TEXT = """\
problem:
  name: spring  # α and ρ below
optimizer:
  name: sqp-heavy-ball
  lr: 1e-3
steps: 2e3
"""
LAUGHS = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60))


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "config.yaml").write_bytes(text.encode(encoding))
    return load_config(tmp_path / "config.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace("# ", "#\xa0"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("sqp-heavy-ball", "SQP_Heavy_Ball"),
    ],
    ids=["plain", "crlf", "case"],
)
def test_ways_of_saving_change_nothing(tmp_path, text, encoding):
    config = read(tmp_path, text, encoding)
    assert (config.optimizer.name, config.optimizer.lr) == ("sqp-heavy-ball", 0.001)
    assert config.steps == 2000


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("optimizer:", "optimiser:", "optimiser: unknown key. Did you mean 'optimizer'"),
        ("problem:", "problme:", "problme"),
        ("lr:", "learning_rate:", "Did you mean 'optimizer.lr'"),
        ("steps: 2e3", "rho: 1", "Did you mean 'optimizer.rho'"),
        ("heavy-ball", "heavyball", "Did you mean 'sqp-heavy-ball'"),
        ("spring", "sprung", "Did you mean 'spring'"),
        ("steps: 2e3", "steps: 1\nsteps: 2", "line 7: duplicate key 'steps'"),
        ("  lr", "\tlr", "line 5: a tab"),
        ("  lr", "\xa0\xa0lr", "line 5, holds a non-breaking space"),
        ("steps: ", "steps:\xa0", "line 6, holds a non-breaking space"),
        ("1e-3", "1e-3\u200b", "zero width space"),
        ("1e-3", "1e\u22123", "minus sign"),
        pytest.param(TEXT, f"```yaml\n{TEXT}```\n", "line 1, holds a Markdown code fence", id="md"),
        ("spring", "", "problem.name is empty"),
        ("spring", "''", "problem.name is empty"),
        ("sqp-heavy-ball", "", "optimizer.name is empty"),
        ("  lr", "  ''", "under optimizer has an empty name"),
        ("1e-3", "0,001", "optimizer.lr: .* decimal point"),
        ("1e-3", "2", "optimizer.lr: must be less than or equal to 1"),
        ("1e-3", ".nan", "optimizer.lr"),
        ("1e-3", "true", "optimizer.lr"),
        ("2e3", "2.5", "steps: must be a valid integer"),
        ("2e3", "1e12", "steps: must be less than"),
        ("spring ", "spring\n  width: 1000000 ", "problem.width: must be less than"),
        ("2e3", "!!python/object/apply:os.getcwd []", "line 6"),
        pytest.param("steps: 2e3", LAUGHS, "expands to over", id="aliases"),
        ("steps: 2e3", "loop: &a [*a]", "expands to over"),
        pytest.param("2e3", "[" * 5000, "nested too deeply", id="deep"),
        pytest.param("2e3", "1 #" + "x" * 200_000, "the limit for a config", id="long"),
        pytest.param(TEXT, "", "key: value", id="empty"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, TEXT.replace(old, new))


def test_only_sqp_adam_needs_its_betas_in_order():
    equal = "optimizer.betas=[0.95, 0.95]"
    config = load_config("spring", parse_overrides(["optimizer.name=sqp-soap", equal]))
    assert config.optimizer.betas == [0.95, 0.95]
    with pytest.raises(UserError, match="beta1 < beta2"):
        load_config("spring", parse_overrides(["optimizer.name=sqp-adam", equal]))


def test_overrides():
    words = ["optimizer.lr=5e-4", "optimizer.betas=[0.5, 0.9]", "seed=010", "steps=1_000"]
    config = load_config("Paper/Spring", parse_overrides(words))
    assert (config.optimizer.lr, config.optimizer.betas) == (5e-4, [0.5, 0.9])
    assert (config.seed, config.steps) == (10, 1000)
    with pytest.raises(UserError, match="key=value"):
        parse_overrides(["steps"])
    with pytest.raises(UserError, match="empty name"):
        parse_overrides([".lr=1"])


@pytest.mark.parametrize(
    "path", [*BUNDLED_CONFIGS.glob("*.yaml"), *BUNDLED_CONFIGS.glob("paper/*.yaml")], ids=str
)
def test_bundled_configs_name_their_problem(path):
    assert load_config(path).problem.name == path.stem
