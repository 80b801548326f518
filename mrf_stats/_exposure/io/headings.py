"""What the words of a heading say of its column. They count only where the cells allow more than one reading."""

import re

from .cells import Cell

# The first group of these two patterns is a qualifier, as "Market" is in "Market factor".
_COMPONENTS = re.compile(
    r"(?i)(.*[ _])?(component|name|id|code|label)s?|index|obligors?|entity|firm|company|issuer|asset|unit|member"
    r"|unnamed: 0"
)
_FACTORS = re.compile(r"(?i)(?:risk[ _]|(.*[ _]))?(factor|shock|peril|driver|variable)s?([ _](name|id))?")
_EVENTS = re.compile(r"(?i)(event|hazard|cause|scenario|risk)s?([ _](name|id))?")
_LOADINGS = re.compile(r"(?i)(loading|value|weight|exposure)s?")
_IDENTIFIERS = re.compile(
    r"(?i:(.*[ _.-])?(id|no|nr|num|number|code|ref|reference|key)\.?|.*#|index|unnamed: 0|row"
    r"|(loan|policy|account|contract)(id|no|nr|number)?)|.*[a-z](ID|Id|No|Nr|Number)"
)
_AMOUNTS = re.compile(
    r"(?i)(.*[ _])?(notional|nominal|amount|balance|principal|ead|pd|lgd|recovery|sum insured)s?([ _(].*)?"
)
_REMARKS = re.compile(r"(?i)(.*[ _])?(note|remark|comment|description|memo)s?")


def heads_components(cell: Cell) -> bool:
    """Whether a heading announces the names of components, as "name" and "loan id" do."""
    return bool(_COMPONENTS.fullmatch(cell.text)) and not heads_factors(cell)


def says_only_components(cell: Cell) -> bool:
    """Whether a heading announces components with no qualifier: "name" does, and "sector name" does not."""
    match = _COMPONENTS.fullmatch(cell.text)
    return match is not None and not match[1]


def heads_factors(cell: Cell) -> bool:
    """Whether a heading could announce the names of factors, as "peril" and "Market factor" could."""
    return bool(_FACTORS.fullmatch(cell.text))


def says_only_factors(cell: Cell) -> bool:
    """Whether a heading announces factors with no qualifier: "factor" heads a list, but "Market factor" may be one."""
    match = _FACTORS.fullmatch(cell.text)
    return match is not None and not match[1]


def heads_events(cell: Cell) -> bool:
    """Whether a heading is a word such as "event", which announces factors only above a column of words."""
    return bool(_EVENTS.fullmatch(cell.text))


def heads_loadings(cell: Cell) -> bool:
    """Whether a heading announces the loadings of a long table, as "weight" does."""
    return bool(_LOADINGS.fullmatch(cell.text))


def heads_identifiers(cell: Cell) -> bool:
    """Whether a heading announces reference numbers or codes, as "Loan no." does."""
    return bool(_IDENTIFIERS.fullmatch(cell.text))


def heads_amounts(cell: Cell) -> bool:
    """Whether a heading announces a figure of the component itself, as "notional" does."""
    return bool(_AMOUNTS.fullmatch(cell.text))


def heads_remarks(cell: Cell) -> bool:
    """Whether a heading announces free text, as "Notes" does."""
    return bool(_REMARKS.fullmatch(cell.text))
