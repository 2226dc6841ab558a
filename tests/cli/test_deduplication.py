import shutil
from pathlib import Path

import pandas as pd
import pytest

import pymc_microcluster as pmc
from _pymc_microcluster_cli._messages import in_flags

#: The input, answers, checkpoint and output of a run that gave its answers to the fit as rules.
STORED = Path(__file__).parent / "stored"
RUN = "deduplicate in.csv -o new.csv --overwrite"
pytestmark = pytest.mark.filterwarnings("ignore::pymc_microcluster.ConvergenceWarning")


@pytest.fixture(autouse=True)
def files(command):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    table = pd.read_csv("in.csv")
    table.assign(Card=[None] * 38 + ["x", "x"]).to_csv("cards.csv", index=False)


def entities():
    labels = pd.read_csv("new.csv")["entity"]
    return labels.set_axis(labels.index + 2)


def test_rules_from_columns_combine_with_answers(command):
    line = "deduplicate cards.csv -o new.csv --overwrite --together card --checkpoint new.npz"
    for _ in range(2):
        status, out, _ = command(f"{line} --answers answers.csv --method look-alikes")
        assert status == 0 and "The method of comparison was look-alikes." in out
        assert entities()[2] == entities()[3] and entities()[40] == entities()[41]
    Path("no.csv").write_text("left,right,same\n40,41,no\n")
    err = command(f"{line} --answers no.csv --method look-alikes").err
    assert "The answers in no.csv cannot all hold" in err


def test_must_agree(command):
    assert command(f"{RUN} --must-agree Surname,town").status == 0
    values = pd.read_csv("new.csv").groupby("entity")[["surname", "town"]].nunique()
    assert values.max(axis=None) == 1 and len(values) < 40
    err = command(f"{RUN} --must-agree surname --answers answers.csv").err
    assert "The answers in answers.csv cannot all hold" in err
    assert "Error: --together joins" in command(f"{RUN} --must-agree surname --together town").err


def test_answers_go_through_update_so_a_checkpoint_serves_any_of_them(command):
    command(f"{RUN} --checkpoint new.npz --save first.npz")
    assert command(f"{RUN} --checkpoint new.npz --answers answers.csv --save told.npz").status == 0
    expected = pmc.load("first.npz").update([[2, 3]], [[4, 5]], draws=30, tune=20)
    assert pmc.load("told.npz").idata.posterior["z"].equals(expected.idata.posterior["z"])


def test_a_checkpoint_that_began_with_the_answers_goes_on(command):
    line = f"{RUN} --checkpoint run.npz --answers answers.csv"
    assert command(line).status == 0
    assert Path("new.csv").read_text() == Path("out.csv").read_text()
    status, _, err = command(f"{line} --draws 40")
    assert status == 0 and "begun by an earlier release" in err


def test_unsure_answers_may_be_overruled(command, monkeypatch):
    Path("a.csv").write_text("left,right,same\n2,3,yes\n3,4,yes\n2,4,no\n")
    monkeypatch.setattr("builtins.input", lambda prompt: "y")
    assert command(f"{RUN} --answers a.csv --reliability 0.6 --ask 1").status == 0
    assert entities()[2] != entities()[3] and len(pd.read_csv("a.csv")) == 4
    assert "--reliability is 0.3" in command(f"{RUN} --answers a.csv --reliability 0.3").err
    assert "needs --ask or" in command(f"{RUN} --reliability 0.9").err


def test_nothing_is_sampled_between_questions(command, monkeypatch):
    events, update = [], pmc.DeduplicationResult.update

    def reply(prompt):
        events.append("asked")
        return "n" if len(events) < 8 else "q"

    monkeypatch.setattr("builtins.input", reply)
    monkeypatch.setattr(
        pmc.DeduplicationResult,
        "update",
        lambda *given, **named: events.append("sampled") or update(*given, **named),
    )
    status, _, err = command(f"{RUN} --ask 20 --save new.npz")
    assert status == 0 and events.index("sampled") == 8 and "stopped" not in err
    assert pmc.load("new.npz").idata.posterior.sizes["draw"] == 30


@pytest.mark.parametrize(
    ("argument", "flag"),
    [
        ("method='look-alikes'", "--method look-alikes"),
        ("shared=['town', 'last name']", "--shared 'town,last name'"),
        ("shared=[]", "--shared ''"),
        ("fields={'a': 'text', 'b': 'ignore'}", "--fields a=text,b=ignore"),
    ],
)
def test_a_doubt_names_flags(argument, flag):
    doubt = f"Settle it with update(together=[[2, 5]]) or update(apart=[[2, 5]]), or {argument}."
    assert in_flags(doubt) == f"Settle it with --ask or --answers, or {flag}."


def test_only_shared_may_name_no_column(command):
    assert command(f"{RUN} --shared '' --save new.npz").status == 0
    assert pmc.load("new.npz").settings["shared"] == []
    assert "--must-agree names ''" in command(f"{RUN} --must-agree ''").err
