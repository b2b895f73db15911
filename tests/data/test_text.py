import pytest

from ububu_dist.data.text import decode
from ububu_dist.errors import InputError


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_common_encodings_need_no_option(encoding):
    text = "city,größe,price €\r\nMálaga,1,Nott’m\r\n"
    assert decode(text.encode(encoding), "a.csv") == text


@pytest.mark.parametrize(
    ("word", "encoding"), [("Wisła", "cp1250"), ("Зенит", "cp1251"), ("浦和レッズ", "cp932")]
)
def test_other_code_pages_must_be_declared(word, encoding):
    raw = f"team\n{word}\n".encode(encoding)
    with pytest.raises(InputError, match=r"a\.csv, line 2: .*`encoding`"):
        decode(raw, "a.csv")
    assert decode(raw, "a.csv", encoding) == f"team\n{word}\n"


@pytest.mark.parametrize(
    ("raw", "encoding", "message"),
    [
        ("Málaga\n".encode() + "Málaga\n".encode("cp1252"), None, "not UTF-8"),
        (b"a\n\xe1", "utf-8", "line 2: the text is not valid utf-8"),
        (b"a", "klingon", "not a known text encoding"),
        (b"a long first line\nand then\0", None, "line 2: a NUL byte"),
    ],
)
def test_undecodable_text_is_refused(raw, encoding, message):
    with pytest.raises(InputError, match=message):
        decode(raw, "a.csv", encoding)
