"""From bytes to text."""

import codecs
import re

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_BINARY = re.compile(r"[\x01-\x08\x0e-\x19]")
_NO_TABLE = "{} is not a table in a known format: it holds binary data. Save it as CSV or Parquet"
_LOWER = "a-zß-öø-ÿœš"
_UPPER = "À-ÖØ-ÞŒŠŽŸ"
# What other code pages look like when they are read as Windows-1252: runs of accented
# characters, symbols or capitals inside words, rare letters, and unassigned bytes.
_NOT_WESTERN = re.compile(
    rf"[^\x00-\x7f\xa0]{{3}}|[{_LOWER}][{_UPPER}]|[\ufffdƒ†‡ˆ˜¤¦¨¬¯¸ðþýÐÞÝ]"
    rf"|[£¥¹³¼½¾±§¶‚][{_LOWER}]{{2}}|[{_LOWER}][£¥¹³¼½¾±§¶‚¿¡][{_LOWER}]"
)


def decode(data: bytes, source: str, encoding: str | None, notes: list[str]) -> str:
    """Return the text of a file, with every line ending in a line feed."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_utf16(data)
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding!r} is not a known encoding") from None
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(error.encoding, "replace")
        line = len(re.findall(r"\r\n?|\n", before)) + 1
        text = data.decode("cp1252", "replace")
        if not chosen and _BINARY.search(text[:4096]):
            raise ValueError(_NO_TABLE.format(source)) from None
        if chosen or not _is_western(data, text):
            near = error.object[max(error.start - 10, 0) : error.end + 10]
            raise ValueError(
                f"{source}, line {line}: {near!r} is not {chosen or 'UTF-8'} text. Save the file "
                "as UTF-8, or name its encoding with --encoding (such as cp1250, cp1251, cp1252, "
                "cp932 or gbk)"
            ) from None
        word = re.search(r"\w*[^\x00-\x7f]\w*", text)
        assert word is not None
        notes.append(
            f"{source} is not UTF-8 and was read as Windows-1252, which gives {word[0]!r} on "
            f"line {line}; if that is wrong, pass --encoding"
        )
    if _BINARY.search(text[:4096]):
        raise ValueError(_NO_TABLE.format(source))
    if "\r" in text:
        text = re.sub(r"\r+\n", "\n", text) if "\r\r\n" in text else text.replace("\r\n", "\n")
        text = text.replace("\r", "\n")
    return text.rstrip("\n\x1a") + "\n"


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:1024]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) / 4 or min(even, odd) > len(head) / 20:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _is_western(data: bytes, text: str) -> bool:
    partly_utf8 = not data.decode("utf-8", "ignore").isascii()
    return not partly_utf8 and not _NOT_WESTERN.search(text)
