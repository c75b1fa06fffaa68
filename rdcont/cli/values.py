"""Readers of the flags' values. The library checks what they return."""

from argparse import ArgumentTypeError
from contextlib import suppress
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


def value(text: str) -> Any:
    """Read a number, a list of them, a list of such lists, or else a word."""
    for separator in ";,":
        if separator in text:
            parts = [value(part) for part in text.split(separator)]
            return text if any(isinstance(part, str) for part in parts) else parts
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return text  # the library knows the words, and suggests the nearest


def center(text: str) -> Any:
    if "=" not in text:
        return value(text)
    pairs = (part.rpartition("=") for part in text.split(","))
    return {name.strip(): value(own.strip()) for name, _, own in pairs}


def assignment(text: str) -> tuple[str, str]:
    name, equals, new = text.rpartition("=")
    if not equals:
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, new


def row(text: str) -> tuple[str, str | list[str]]:
    name, cells = assignment(text)
    return name, words(cells) if "," in cells else cells
