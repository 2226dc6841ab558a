"""From the bytes of a file to its text in UTF-8."""

import codecs
import io
import re

from pymc_microcluster.tables.files._source import BYTES_PER_CELL, check_room, import_extra

#: No table has a line of more bytes than this.
MAX_LINE = 2**24
_CHUNK = 2**20
#: The mark of UTF-32 begins with that of UTF-16, so the order matters.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: Encodings of Latin letters, the commonest first.
_LATIN = ("cp1252", "cp1250", "mac_roman", "cp850")
_OTHER_SCRIPTS = "cp1251 koi8_r cp1253 cp1255 cp1256 cp874 cp932 euc_jp gb2312 big5 euc_kr".split()
#: These decode nearly any bytes, so they are tried last.
_SUPERSETS = ["gb18030", "cp949"]


def read_bytes(file: io.BufferedIOBase, size: int) -> bytes:
    """Read a file of about ``size`` bytes, and stop as soon as it is clear that it cannot serve."""
    data, unbroken = io.BytesIO(), 0
    while chunk := file.read(_CHUNK):
        end = max(end := chunk.rfind(b"\n"), chunk.rfind(b"\r", end + 1))
        unbroken = unbroken + len(chunk) if end < 0 else len(chunk) - end
        if unbroken > MAX_LINE:
            line = _line_at(data.getvalue(), data.tell())
            raise ValueError(
                f"Line {line:,} is longer than {MAX_LINE // 2**20} MB, so this is hardly a table. "
                "Save it as CSV, with one row on each line."
            )
        if data.tell() % (16 * _CHUNK) == 0 or len(chunk) < _CHUNK:
            part = chunk[: _CHUNK // 16]
            cells = max(map(part.count, b",;\t|")) + 2 * part.count(b"\n")
            per_byte = 4 + BYTES_PER_CELL * cells / max(len(part), 100)
            check_room(max(size, data.tell() + len(chunk)) * per_byte)
        data.write(chunk)
    return data.getvalue()


def as_utf_8(data: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """Return the text without a byte-order mark, and a note if its encoding had to be guessed."""
    notes = []
    encoding = encoding or _unicode_encoding(data)
    if encoding is None:
        try:
            _ = data.isascii() or data.decode()
            return data, []
        except UnicodeDecodeError:
            encoding = _guess_encoding(data)
        if encoding != "utf-8":
            notes = [f"Guessed the encoding {encoding}; set encoding if letters look wrong."]
    try:
        return data.decode(encoding).removeprefix("\ufeff").encode(), notes
    except LookupError:
        raise ValueError(f"The encoding {encoding!r} is unknown. Try 'cp1252'.") from None
    except UnicodeDecodeError as error:
        raise ValueError(
            f"Line {_line_at(data, error.start):,} is not valid {encoding}. Correct that line, set "
            "encoding, or save the file again as UTF-8."
        ) from None


def _line_at(data: bytes, position: int) -> int:
    return 1 + max(data.count(b"\n", 0, position), data.count(b"\r", 0, position))


def _unicode_encoding(data: bytes) -> str | None:
    """Recognise a byte-order mark, or UTF-16 without one. Refuse what is not text at all."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) / 10, 10 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(re.findall(rb"[\0-\x08\x0e-\x19]", head)) > max(2, len(head) / 25):
        raise ValueError("It is neither text, a workbook nor Parquet. Save it as one of these.")
    return None


def _guess_encoding(data: bytes) -> str:
    lines = [line[:2000] for line in data.splitlines() if not line.isascii()]
    lines = lines[:: len(lines) // 500 + 1]
    damaged = sum("\ufffd" in line.decode(errors="replace") for line in lines)
    if 3 * damaged < len(lines) and len(lines) > 2:
        return "utf-8"
    sample = b"\n".join(lines)
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    # Accented letters stand among plain ones. A detector tells whole scripts apart, but it often
    # mistakes one Latin encoding for another when a table holds only a few names.
    if sum(run for run in runs if run > 2) < 0.25 * sum(runs):
        return min(_LATIN, key=lambda encoding: _oddness(sample.decode(encoding, "replace")))
    detector = import_extra("charset_normalizer", "Guessing the encoding of this file")
    words = b" ".join(re.findall(rb"[\x80-\xff][\x40-\xff ]*", sample))
    for encodings in (_OTHER_SCRIPTS, _SUPERSETS):
        if best := detector.from_bytes(words, cp_isolation=encodings).best():
            return {"gb2312": "gb18030", "euc_kr": "cp949"}.get(best.encoding, best.encoding)
    return _LATIN[0]


def _oddness(text: str) -> int:
    """Count the characters that do not belong where they stand, such as symbols inside words."""
    odd = 10 * text.count("\ufffd")
    for match in re.finditer(r"[^\0-\x7f’´–—°\xa0]", text):
        start = match.start()
        before, letter, after = text[start - 1 : start], match[0], text[start + 1 : start + 2]
        if letter.isalpha():
            odd += before.islower() and letter.isupper()
        else:
            odd += before.isalpha() and after.isalpha()
    return odd
