"""Edits to our own Stan files, since a release, under which a stored run may go on.

A run holds a digest of its program and of all that it includes. An edit belongs here only if it
changes no result that was right: it may refuse what was wrong, or accept what was refused.
"""

from collections.abc import Iterator

# Each passage as it is, and as it was. The latest edit comes first.
_EDITS = [
    (
        """\
  if (is_nan(x) || is_inf(x)) reject("pf_round: ", x, " is not finite.");
  if (magnitude >= 2.0 * bit) fatal_error("integer overflow: pf_round(", x, ") is past 2^31.");
""",
        """\
  if (!(magnitude < 2.0 * bit)) reject("pf_round: ", x, " does not fit in an int.");
""",
    ),
    (
        """\
    // A count of -1 adds nothing, whatever Z[t] holds. This is quicker than an early return.
    return (y >= 0) * poisson_log_lpmf(max(y, 0) | (y >= 0 ? Z[t] * b : 0) + x);
""",
        """\
    // A count of -1 adds nothing. This is quicker than a branch.
    return (y >= 0) * poisson_log_lpmf(max(y, 0) | Z[t] * b + x);
""",
    ),
]


def earlier_forms(sources: list[str]) -> Iterator[list[str]]:
    """Yield the texts of a program's files as they were before each edit."""
    for now, before in _EDITS:
        sources = [text.replace(now, before) for text in sources]
        yield sources
