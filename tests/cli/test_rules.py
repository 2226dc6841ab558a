from pathlib import Path

import pandas as pd
import pytest

from _pymc_microcluster_cli._arguments import build_parser


def test_repeated_rules_add_up_and_their_keys_are_text(command):
    rows = "0,u,,\n0.1,u,,\n0.2,,,1\n0.3,,,1.0\n9,,v,1\n9.1,,v,1.0\n9.2,,,\n9.3,,,\n"
    Path("in.csv").write_text("x,a,b,family\n" + rows)
    outcome = command("groups in.csv -o out.csv -k 2 --apart a --apart b --together family")
    assert outcome.status == 0, outcome.err
    group = pd.read_csv("out.csv")["group"].tolist()
    assert group[0] != group[1] and group[2] == group[4] != group[5] == group[3]


def flags():
    for name, parser in build_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            if action.option_strings and action.nargs != 0:
                yield name, action


def test_no_repeated_flag_silently_replaces_the_earlier_one(capsys):
    for name, action in flags():
        flag, (first, second) = action.option_strings[0], (action.choices or ("31", "32"))[:2]
        needed = {"-o": "out.csv"} | ({"-k": "2"} if name in ("groups", "survey") else {})
        line = [x for pair in needed.items() if pair[0] != flag for x in pair]
        try:
            found = build_parser().parse_args([name, "in.csv", *line, flag, first, flag, second])
        except SystemExit:
            found = None
        if "given twice" not in capsys.readouterr().err:
            kept = found.workflow.get(action.dest) or getattr(found, action.dest)
            assert list(map(str, kept)) == [first, second], flag


def test_bounds_by_name_add_up():
    line = "groups in.csv -o out.csv -k red,blue --min-size red=2 --min-size blue=3".split()
    assert build_parser().parse_args(line).workflow["min_size"] == {"red": 2, "blue": 3}
    with pytest.raises(SystemExit):
        build_parser().parse_args([*line, "--min-size", "red=4"])
