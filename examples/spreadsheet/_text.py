"""From the bytes of a file to its cells, as text."""

import codecs
import csv
import io
import re
import unicodedata

# Loose on purpose: it finds where the numbers are, before their format is known.
FIGURES = re.compile(r"[^\w;|\t]*\d([\de]|[^\w;|\t])*|true|false", re.IGNORECASE)
# Padding, and the marks of direction and of word breaks that come with pasted text.
INVISIBLE = re.compile("[\0\u200b\u200e\u200f\u202a-\u202e\ufeff]")


def has_figures(cells):
    return any(map(FIGURES.fullmatch, cells))


def prefer(choices, test):
    return list(filter(test, choices)) or choices


def key(label):
    """Reduce a label to what counts: not case, spacing, or an apostrophe that guards a formula."""
    label = unicodedata.normalize("NFKC", label).casefold()
    return re.sub(r"\s|^'(?=[-+=@])", "", label)


def decode(raw):
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a workbook, not text. Save the sheet as CSV UTF-8.")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if raw.count(0) > len(raw) / 4:
        # UTF-16 with no mark: the high byte of each digit and separator is zero.
        return raw.decode("utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Windows-1252 would take nearly any bytes, so look for pieces of UTF-8, or another script.
        if re.search(rb"^\xef\xbb\xbf|[\xc2\xc3][\x80-\xbf]|[\xa1-\xff]{4}", raw):
            raise
        return raw.decode("cp1252")


def split(text):
    """Return the separator, and the cells of each line."""
    text = INVISIBLE.sub("", text)

    def lines(separator):
        file = io.StringIO(text, newline=None)
        return csv.reader(file, delimiter=separator, skipinitialspace=True)

    declared = re.match(r'"?sep=([^"\r\n])', text, re.IGNORECASE)
    for separators in [declared[1]] if declared else ["\t;|,", ": "]:
        counts = {
            s: sum(len(line) > 1 and has_figures(line) for line in lines(s)) for s in separators
        }
        # Commas also stand in numbers and titles, so any earlier separator that does well wins,
        # unless a later one is the first to cut all lines alike.
        good = [s for s in separators if counts[s] > max(counts.values()) / 2]
        for separator in prefer(good, lambda s: len(set(map(len, filter(any, lines(s))))) == 1):
            return separator, [[cell.strip() for cell in line] for line in lines(separator)]
    raise ValueError("no line has a label and then a number.")
