"""Mesh files that are text, however an editor saved them."""

import codecs
import re
from xml.etree import ElementTree

from dili_fem.errors import InputError


def unwrapped(content: bytes) -> bytes:
    """The content without a byte-order mark, and in UTF-8 if it was in UTF-16 or UTF-32."""
    for marks, encoding in (
        ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
        ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ):
        if content.startswith(marks):
            return content.decode(encoding, errors="replace").encode()
    for pattern, encoding in ((rb"([\t-~]\0){16}", "utf-16-le"), (rb"(\0[\t-~]){16}", "utf-16-be")):
        if re.match(pattern, content):
            return content.decode(encoding, errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def decoded(text: bytes) -> str:
    """Text in UTF-8, or else in Windows-1252."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace")


def parsed(content: bytes) -> ElementTree.Element:
    """The root of an XML document, whatever encoding it claims."""
    try:
        return ElementTree.fromstring(decoded(unwrapped(content)).strip().rstrip("\x1a"))
    except ElementTree.ParseError as error:
        raise InputError(f"the file is truncated or damaged ({error}).") from None
