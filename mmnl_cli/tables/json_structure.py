"""What the brackets and keys of JSON text show before it is parsed: where to cut it, and if it is too much.

Polars takes time that grows with the cube of the depth, and memory for every key in every row.
"""

import re

import numpy as np

from mmnl_cli.arrays import Integers

MAX_DEPTH = 64
MAX_KEYS = 5000

_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_STEPS = np.zeros(256, np.int8)  # in depth, at each byte
_STEPS[list(b"[{")] = 1
_STEPS[list(b"]}")] = -1
_KEY = re.compile(rb'"[^"]*+"(?=\s*:)')
_WRAPPER = re.compile(rb'\s*\{\s*"\w+"\s*:\s*(?=\[\s*\{)')
_SAMPLE_BYTES = 1 << 15
_MAX_NEW_KEYS = 10  # in a second sample, before all are counted


def find_excess(text: bytes) -> tuple[int, str] | None:
    """Give the first position at which the text passes a limit, with the fault and its fix, or None."""
    depths = _depths(np.frombuffer(text.translate(None, _NOT_BRACKETS), np.uint8))
    if np.any(depths - np.minimum.accumulate(depths) >= MAX_DEPTH):  # even brackets in strings count so far
        places, marks = _punctuation(text)
        if len(too_deep := places[_depths(marks) > MAX_DEPTH]):
            fix = "Leave that field out."
            return int(too_deep[0]), f"is nested beyond the limit of {MAX_DEPTH} levels. {fix}"
    new_keys = set(_KEY.findall(text[-_SAMPLE_BYTES:])) - set(_KEY.findall(text[:_SAMPLE_BYTES]))
    if len(new_keys) > _MAX_NEW_KEYS:
        keys = list(dict.fromkeys(_KEY.findall(text)))
        if len(keys) > MAX_KEYS:
            fix = 'Write ids as values, and not as keys: [{"item": "tea"}].'
            return text.find(keys[MAX_KEYS]), f"passes the limit of {MAX_KEYS:,} distinct keys. {fix}"
    return None


def wrapped_array_start(head: bytes) -> int:
    """Find the array in a document that holds nothing else, as APIs give {"orders": [...]}, or return 0."""
    wrapper = _WRAPPER.match(head)
    if not wrapper:
        return 0
    places, marks = _punctuation(head)
    ends = places[(marks == ord("]")) & (_depths(marks) == 1)]
    return 0 if len(ends) and head[ends[0] + 1 :].strip() not in (b"", b"}") else wrapper.end()


def last_comma(text: bytes) -> int | None:
    """Find the last comma between two elements of the array with which the text starts."""
    places, marks = _punctuation(text)
    commas = places[(marks == ord(",")) & (_depths(marks) == 1)]
    return int(commas[-1]) if len(commas) else None


def _punctuation(text: bytes) -> tuple[Integers, np.ndarray]:
    """Give the places of the brackets and commas that are outside strings, and those bytes."""
    unescaped = np.frombuffer(text.replace(b"\\\\", b"__").replace(b'\\"', b"__"), np.uint8)
    places = np.flatnonzero(np.isin(unescaped, list(b'"[]{},'), kind="table"))
    in_string = np.logical_xor.accumulate(unescaped[places] == ord('"'))
    places = places[~in_string]
    return places, unescaped[places]


def _depths(marks: np.ndarray) -> np.ndarray:
    return _STEPS[marks].cumsum(dtype=np.int32)
