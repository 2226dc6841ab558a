import os
import re
from pathlib import Path

import pytest

from _pymc_microcluster_cli._arguments import build_parser
from _pymc_microcluster_cli._messages import in_flags


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-k 9", "-k is 9, but the file has only 4 rows."),
        ("-k 2 --max-size 1", "but the number of rows is 4. Raise --max-size to 2"),
        ("-k 2 --apart club", "--apart separates rows 2, 3 and 4"),
        ("-k 2 --fields age=numeric", "The kind that --fields gives 'age' must be one of"),
        ("-k 2 --weights club", "rows 2, 3, 4 and 5. Every row's weight must be a number."),
        ("-k 2 --seed -1", "--random-seed must be an integer of at least 0, but"),
    ],
)
def test_errors_speak_of_flags_and_files(command, flags, message):
    Path("in.csv").write_text("age,club\n31,a\n45,a\n28,a\n52,b\n")
    assert message in command(f"groups in.csv -o out.csv {flags}").err


def test_a_file_that_a_flag_has_taken_gets_a_hint(command):
    assert "Put FILE before the flags." in command("groups --balance in.csv -k 2 -o out.csv").err


def test_empty_documents_are_not_counted_as_doubtful(command):
    texts = ["cat dog cow pig hen"] * 10 + [""] + ["red blue green pink grey"] * 10
    Path("in.csv").write_text("no,text\n" + "".join(f"{i},{x}\n" for i, x in enumerate(texts)))
    out = command("documents in.csv --column text -k 2 -o out.csv").out
    assert "below 0.8: 0 of 20.\nEmpty rows, which got no cluster: 1." in out


@pytest.mark.parametrize("name", ["documents", "survey"])
def test_messages_name_only_the_flags_of_their_command(name):
    flags = build_parser().parse_args([name, "in.csv", "-k", "2", "-o", "out.csv"]).flags
    message = "Set embeddings or fields=, not block_on or weights=. Raise max_size for max_size.csv"
    named = set(re.findall(r"--[\w.-]+", in_flags(message, flags)))
    assert named == {"--max-size", "--embeddings" if name == "documents" else "--fields"}


def test_a_huge_cell_is_cut_short():
    message = in_flags(f"Line 2 has {'word ' * 1000!r}, which isn't an answer.", set())
    assert len(message) < 120 and message.endswith("...', which isn't an answer.")


def test_an_output_that_is_open_in_excel_gets_another_name(command, monkeypatch):
    def replace_unless_open(source, target, replace=os.replace):
        if Path(target).stem == "out":
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    Path("in.csv").write_text("age\n31\n45\n28\n52\n")
    for name in "out.csv", "out.npz":
        Path(name).write_text("open")
    monkeypatch.setattr(os, "replace", replace_unless_open)
    status, out, err = command("groups in.csv -k 2 -o out.csv --save out.npz --overwrite")
    assert status == 0 and err.count("open in another program") == 2
    assert "out_2.csv, with the new columns" in out and "out_2.npz." in out
    assert Path("out.csv").read_text() == "open" and Path("out_2.csv").read_text().count("\n") == 5
