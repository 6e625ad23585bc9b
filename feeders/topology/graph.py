"""Connected sets."""

from collections.abc import Hashable, Iterable
from typing import TypeVar

_Item = TypeVar("_Item", bound=Hashable)


def components(links: Iterable[tuple[_Item, _Item]]) -> dict[_Item, _Item]:
    """One representative for each connected set."""
    parent: dict[_Item, _Item] = {}

    def root(item: _Item) -> _Item:
        while parent.setdefault(item, item) != item:
            parent[item] = parent[parent[item]]
            item = parent[item]
        return item

    for first, second in links:
        parent[root(first)] = root(second)
    return {item: root(item) for item in list(parent)}
