"""Pieces of the messages that all kinds of fit share."""

# Every release has begun the note of such a fit with these words, so they mark stored results too.
TWO_STAGE_NOTE = "With a Stable factor, free scales make the likelihood unbounded"
_MOST_LISTED = 12  # labels in one message, so that it stays readable


def is_maximised(message: str) -> bool:
    """Whether the fit with this message reports the log-likelihood that its search maximised."""
    return TWO_STAGE_NOTE not in message


def listed(labels: list[str]) -> str:
    """The labels joined by commas. A long list is cut short, and ends like "and 3 more"."""
    shown = ", ".join(labels[:_MOST_LISTED])
    left_out = len(labels) - _MOST_LISTED
    return f"{shown} and {left_out} more" if left_out > 0 else shown
