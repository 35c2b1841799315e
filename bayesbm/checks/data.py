"""Whether the data that were fitted are those of the file, and of single policyholders."""

from collections.abc import Iterator

from bayesbm.checks.verdict import Check
from bayesbm.idle_options import NO_EFFECT
from bayesbm.portfolio.checks import AS_ASKED
from bayesbm.portfolio.layouts.aggregation import AGGREGATED
from bayesbm.portfolio.listings.joining import AFTER_AS_AT
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.reconciliation import summary_of
from bayesbm.portfolio.selection import OUTSIDE

_MOST_LOST = 0.01


def data_checks(portfolio: Portfolio) -> Iterator[Check]:
    yield _reconciliation(portfolio)
    groups = [text for text in portfolio.warnings if AGGREGATED in text]
    harmless = (AGGREGATED, AS_ASKED, NO_EFFECT)
    doubts = [text for text in portfolio.warnings if not any(words in text for words in harmless)]
    detail = " ".join(doubts) or "Nothing in the files was in doubt."
    yield Check("reading", not doubts, detail, "Were the files read without doubt?")
    detail = "They look like single policies."
    if groups:
        detail = (
            "The rows of the data are groups of policyholders. Their rating factors hold; for a "
            "bonus-malus table, get one row for each policy, and name it with --policy."
        )
    stop = "Do not use this table for single policyholders: the rows of the data are groups."
    yield Check("single policies", not groups, detail, "Is a row one policy?", stop=stop)


def _reconciliation(portfolio: Portfolio) -> Check:
    """Check that little of the data was set aside. Rows that were not selected do not count."""
    rows, question = portfolio.reconciliation, "Do the totals agree with the files?"
    text = summary_of(rows)
    lost = rows[(rows["stage"] == "set aside") & ~rows["reason"].isin([OUTSIDE, AFTER_AS_AT])]
    for column, words in (("claims", "claims"), ("exposure", "years insured")):
        sizes, used = lost[column].astype(float).abs(), getattr(portfolio, column)
        if (share := sizes.sum() / (used + sizes.sum())) > _MOST_LOST:
            text += (
                f" {share:.1%} of the {words} were left out, most as "
                f"{lost['reason'][sizes.idxmax()]}. Correct those rows, and run without "
                "--drop-invalid, --drop-unmatched or --repeats drop."
            )
            return Check("reconciliation", False, text, question)
    return Check("reconciliation", True, text, question)
