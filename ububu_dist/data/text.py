"""Bytes to text, in the encodings that editors and spreadsheets write."""

import codecs
import re

from ububu_dist.errors import InputError

WESTERN = "cp1252"

# Byte-order marks. UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_WESTERN = re.compile(
    rb"""[\x81\x8d\x8f\x90\x9d]                       # unassigned in cp1252
    | [\xc0-\xff]{4} | [\x80-\x9f\xa1-\xff]{5}        # words in another script
    | [\xc2\xc3][\x80-\xbf]                           # UTF-8 in part of the file
    | [\x82-\x84\x86-\x89\x8b\x9b\xa1-\xa9\xac\xaf\xb3\xb9\xbc-\xbf][a-z]  # a symbol for a letter
    | [a-z][\x87\x8a\x8c\x8e\x9f]                     # a capital inside a word
    """,
    re.VERBOSE,
)
_REMEDY = (
    'Save the file as UTF-8 or, for a data file, set `encoding` under [model], such as "cp1252" (Western), '
    '"cp1250" (Central European), "cp1251" (Cyrillic) or "cp932" (Japanese).'
)


def decode(raw: bytes, name: str, encoding: str | None = None) -> str:
    """Decode a file's bytes and drop any byte-order mark. Raises InputError, which calls the file `name`."""
    encoding = choose_encoding(raw, name, encoding)
    try:
        text = raw.decode(encoding)
    except LookupError as error:
        raise InputError(f'{name}: "{encoding}" is not a known text encoding. {_REMEDY}') from error
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(f"{name}, line {line}: the text is not valid {encoding}. {_REMEDY}") from error
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{name}, line {line}: a NUL byte, so this is not {encoding} text. {_REMEDY}")
    # Some Windows tools still end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a")


def choose_encoding(raw: bytes, name: str, declared: str | None = None) -> str:
    """The encoding of the byte-order mark, else the declared one, else the one that the bytes suggest."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if declared:
        return declared
    head = raw[:4096]
    if head.count(0) > len(head) // 8:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if 0 in head or _is_utf8(raw):
        return "utf-8"
    if odd := _NOT_WESTERN.search(raw):
        line = raw.count(b"\n", 0, odd.start()) + 1
        raise InputError(
            f"{name}, line {line}: the text is not UTF-8, and the file does not say which code page "
            f"it uses. {_REMEDY}"
        )
    return WESTERN


def _is_utf8(raw: bytes) -> bool:
    try:
        return raw.isascii() or bool(raw.decode())
    except UnicodeDecodeError:
        return False
