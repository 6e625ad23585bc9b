"""Names in messages: short lists of them, and the one that was probably meant."""

from collections.abc import Iterable
from difflib import get_close_matches


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, for a message."""
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def closest(word: str, choices: Iterable[str]) -> str | None:
    """The choice that was probably meant, if any is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    matches = get_close_matches(word.casefold(), by_folded, n=1)
    return by_folded[matches[0]] if matches else None


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The fix for a word that is not among the choices."""
    choices = list(choices)
    match = closest(word, choices)
    return f"did you mean {match!r}?" if match else f"use one of {listing(choices, 16)}" if choices else "there is none"
