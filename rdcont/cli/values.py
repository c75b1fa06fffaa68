"""Readers of the flags' values. The library checks what they return."""

from argparse import ArgumentTypeError
from typing import Any


def words(text: str) -> list[str]:
    return [] if text == "none" else [word.strip() for word in text.split(",")]


def numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not numbers between commas") from None


def levels(text: str) -> list[float]:
    return [] if text == "none" else numbers(text)


def one_or_several(text: str) -> float | list[float]:
    values = numbers(text)
    return values[0] if len(values) == 1 else values


def word_or_numbers(text: str) -> str | float | list[float]:
    try:
        return one_or_several(text)
    except ArgumentTypeError:
        return text  # the library knows the words, and suggests the nearest


def center(text: str) -> Any:
    if "=" not in text:
        return word_or_numbers(text)
    pairs = (part.rpartition("=") for part in text.split(","))
    return {name.strip(): word_or_numbers(value.strip()) for name, _, value in pairs}


def points(text: str) -> int | list[list[float]]:
    return int(text) if text.isdecimal() else [numbers(pair) for pair in text.split(";")]


def bins(text: str) -> Any:
    counts = words(text)
    if not all(count.isdecimal() for count in counts):
        return text  # the library knows the rules
    return int(counts[0]) if len(counts) == 1 else [int(count) for count in counts]


def assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.rpartition("=")
    if not equals:
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, value


def row(text: str) -> tuple[str, str | list[str]]:
    name, cells = assignment(text)
    return name, words(cells) if "," in cells else cells
