"""The papers behind each class, and the result on which each method rests."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TypeVar

import pandas as pd

C = TypeVar("C", bound=type)


@dataclass(frozen=True)
class Paper:
    """One source of a model, as listed by `Entry.papers`.

    Attributes
    ----------
    key : str
        Its BibTeX key.
    authors : tuple of str
        Its authors.
    title, venue : str
        Its title, and where it appeared.
    year : int
        The year of publication.
    identifier : str
        A DOI or an arXiv number, or else the volume and pages.
    note : str
        Any remark on the record, or an empty string.
    """

    key: str
    authors: tuple[str, ...]
    title: str
    year: int
    venue: str
    identifier: str
    note: str = ""

    def bibtex(self) -> str:
        """The BibTeX record."""
        scheme, _, code = self.identifier.partition(":")
        fields = {
            "author": " and ".join(self.authors),
            "title": f"{{{self.title}}}",
            "journal": self.venue,
            "year": self.year,
        }
        if scheme == "doi":
            fields["doi"] = code
        elif scheme == "arXiv":
            fields |= {"eprint": code, "archiveprefix": "arXiv"}
        else:
            fields["note"] = self.identifier
        lines = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items())
        return f"@article{{{self.key},\n{lines}}}"


_SU_FURMAN = "Su, Jianxi", "Furman, Edward"
_MRF = Paper(
    "su2017mrf",
    _SU_FURMAN,
    "Multiple risk factor dependence structures: Distributional properties",
    2017,
    "Insurance: Mathematics and Economics",
    "arXiv:1607.04739",
)
_PARETO = Paper(
    "su2017pareto",
    _SU_FURMAN,
    "A form of multivariate Pareto distribution with applications to financial risk measurement",
    2017,
    "ASTIN Bulletin",
    "doi:10.1017/asb.2016.22",
)
_SUN = Paper(
    "sun2017",
    ("Sun, Yunpeng", "Mendoza-Arriaga, Rafael", "Linetsky, Vadim"),
    "Marshall-Olkin distributions, subordinators, efficient simulation, and applications to credit risk",
    2017,
    "Advances in Applied Probability",
    "49(2), 481-514",
    "Results are cited from the online appendix.",
)
_BERNHART = Paper(
    "bernhart2015",
    ("Bernhart, German", "Mai, Jan-Frederik", "Scherer, Matthias"),
    "On the construction of low-parametric families of min-stable multivariate exponential distributions "
    "in large dimensions",
    2015,
    "Dependence Modeling",
    "volume 3",
    "The title and venue have not been checked against the journal.",
)
_MULINACCI = Paper(
    "mulinacci2022",
    ("Mulinacci, Sabrina",),
    "A Marshall-Olkin type multivariate model with underlying dependent shocks",
    2022,
    "Methodology and Computing in Applied Probability",
    "doi:10.1007/s11009-021-09925-y",
)

_MIN_STABLE = {
    "rvs": "Lemmas 1 and 2",
    "cdf": "Lemma 1",
    "corr": "Section 2.1",
    "pickands": "Section 2.1",
    "tail_dependence": "Section 2.1",
    "survival_copula": "Section 2.1",
    "min": "Section 2.2",
    "sample_paths": "Section 5",
}
# For each class and each of its papers, the result on which each method rests.
_RESULTS: dict[str, dict[Paper, dict[str, str]]] = {
    "MRFPareto": {
        _MRF: {
            "sf": "Theorem 3.1",
            "rvs": "Definition 3.1",
            "marginal": "Theorem 3.2",
            "mean": "Theorem 3.2",
            "var": "Theorem 3.2",
            "min": "Theorem 3.3, Proposition 5.2",
            "max": "Corollary 3.1, Proposition 5.3",
            "tie_probability": "Theorem 3.4",
            "decompose": "Theorem 4.1",
            "cov": "Theorem 4.2",
            "corr": "Theorem 4.2",
            "value_at_risk": "Proposition 5.1",
            "cte": "Proposition 5.1",
            "solvency_bonus": "Proposition 5.4",
            "from_default_probability": "Section 6",
        },
        _PARETO: {
            "pdf": "Theorem 2.1",
            "frailty": "Definition 2.1, Theorem 2.2",
            "cov": "Theorem 3.1",
            "min": "Theorem 2.4",
            "conditional_sf": "Theorem 3.2, Proposition 4.4",
            "conditional_mean": "Theorem 3.3, Proposition 4.5",
            "regression": "Theorem 3.3",
            "economic_cte": "Proposition 4.5",
            "weighted_premium": "Definitions 4.3 and 4.4",
        },
    },
    "MOExponential": {
        _SUN: {
            "sf": "Appendix A, Theorem 1",
            "rvs": "Appendix A, Theorem 1",
            "survival_rate": "equation (A.1)",
            "shock_rate": "Lemma 1",
            "shock_size_rates": "Lemma 1",
            "from_survival_rates": "Lemma 1",
            "admits_subordinator": "Theorem 2",
        }
    },
    "MSMVE_F1": {_BERNHART: {"sf": "Theorem 1", "stdf": "Theorem 1"} | _MIN_STABLE},
    "MSMVE_F2": {_BERNHART: {"sf": "Theorem 2", "stdf": "Theorem 2"} | _MIN_STABLE},
    "ShockCopula": {
        _MULINACCI: {
            "sf": "equations (8) and (16)",
            "pdf": "Section 4.4",
            "rvs": "Sections 2 and 3",
            "marginal": "equation (15)",
            "from_margins": "Section 2",
            "from_hidden_rates": "Section 5.1.2",
            "shocks": "Section 2, Proposition 2.1",
            "collapse_sf": "Proposition 3.1",
            "tie_probability": "Proposition 3.1",
            "kendall_function": "Proposition 3.2",
            "corr": "Section 4.2",
            "systemic_tau": "Section 4.2",
            "survival_copula": "equation (17)",
            "hazard": "Section 3.4",
            "pricing": "Sections 5.3 to 5.5",
        }
    },
    "FactorModel": {_SUN: {"sf": "Appendix B", "rvs": "Appendix B"}},
    "TimeChanged": {_SUN: {"time_changed": "Appendix B", "sf": "Appendix B", "rvs": "Appendix B"}},
}


class Entry:
    """A class and its sources, from the `registry` or from `Distribution.paper`."""

    def __init__(self, cls: type) -> None:
        self._cls = cls
        self._results = _RESULTS[cls.__name__]

    @property
    def cls(self) -> type:
        """The class of the model."""
        return self._cls

    @property
    def papers(self) -> tuple[Paper, ...]:
        """Its sources, as a tuple of `Paper` records."""
        return tuple(self._results)

    @property
    def theorems(self) -> Mapping[str, str]:
        """A mapping from each method that a paper covers to that paper's BibTeX key and result."""
        citations: dict[str, list[str]] = {}
        for paper, results in self._results.items():
            for method, result in results.items():
                citations.setdefault(method, []).append(f"{paper.key}: {result}")
        return MappingProxyType({method: "; ".join(cited) for method, cited in citations.items()})

    def bibtex(self) -> str:
        """The BibTeX records of all its sources, as one string."""
        return "\n\n".join(paper.bibtex() for paper in self.papers)

    def __repr__(self) -> str:
        return f"<{self.cls.__name__}: {', '.join(paper.key for paper in self.papers)}>"


class Registry(Mapping[str, Entry]):
    """A read-only mapping from the name of each family to the `Entry` that lists its sources.

    Examples
    --------
    >>> from mrf_stats import registry
    >>> registry["MRFPareto"].theorems["tie_probability"]
    'su2017mrf: Theorem 3.4'
    """

    def __init__(self) -> None:
        self._entries: dict[str, Entry] = {}

    def _add(self, cls: C) -> C:
        """Register a family under its name, and return the class, so that this serves as a decorator."""
        self._entries[cls.__name__] = Entry(cls)
        return cls

    def __getitem__(self, name: str) -> Entry:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        """The names of the families, in an order that does not depend on the order of imports."""
        return (name for name in _RESULTS if name in self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def to_frame(self) -> pd.DataFrame:
        """A ``DataFrame`` with one row for each class and paper."""
        rows = [
            (name, "; ".join(paper.authors), paper.year, paper.title, paper.venue, paper.identifier, paper.note)
            for name, entry in self.items()
            for paper in entry.papers
        ]
        columns = ["class", "authors", "year", "title", "venue", "identifier", "note"]
        return pd.DataFrame(rows, columns=columns).set_index("class")

    def __repr__(self) -> str:
        return f"<registry of {', '.join(self)}>"


registry = Registry()
