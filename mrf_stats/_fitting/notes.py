"""Pieces of the messages that all kinds of fit share."""

# Every release has begun the note of such a fit with these words, so they mark stored results too.
TWO_STAGE_NOTE = "With a Stable factor, free scales make the likelihood unbounded"


def is_maximised(message: str) -> bool:
    """Whether the fit with this message reports the log-likelihood that its search maximised."""
    return TWO_STAGE_NOTE not in message


def listed(labels: list[str]) -> str:
    return ", ".join(labels[:12]) + (f" and {len(labels) - 12} more" if len(labels) > 12 else "")
