"""stanc's C++ as tokens, nested by their parentheses."""

from __future__ import annotations

import re
from typing import TypeAlias

Item: TypeAlias = "str | list[Item]"  # A token, or what a pair of parentheses holds.

STRING = r'"(?:[^"\\]|\\.)*"'
_TOKEN = re.compile(rf"{STRING}|//[^\n]*|(?:\w|::)+|&&|\|\||\s+|.", re.DOTALL)


def parse(cpp: str) -> list[Item]:
    nests: list[list[Item]] = [[]]
    for token in _TOKEN.findall(cpp):
        if token == "(":
            nests.append([])
            nests[-2].append(nests[-1])
        elif token == ")":
            nests.pop()
        else:
            nests[-1].append(token)
    return nests[0]


def text(items: list[Item]) -> str:
    return "".join(item if isinstance(item, str) else f"({text(item)})" for item in items)
