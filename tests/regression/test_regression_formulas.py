"""Formulas against the same regression on columns made by hand."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from catalogue import trial
from numpy.testing import assert_allclose

from mrf_stats import regress

DATA = trial(60).assign(age=lambda rows: np.round(60 + 10 * rows["dose"]))


def fit(data, covariates, **options):
    options = {"cluster": "id", "dependence": "none", "baseline": "exponential"} | options
    return regress(data, "time", event="event", covariates=covariates, **options)


@pytest.mark.parametrize(
    "stored",
    [
        DATA["age"].astype("int8"),
        DATA["age"].astype("Int8"),
        DATA["age"].map(Decimal),
        DATA["age"].astype("int8[pyarrow]"),
    ],
    ids=["int8", "nullable", "Decimal", "Arrow"],
)
def test_the_storage_type_changes_nothing(stored):
    by_hand = fit(DATA.assign(square=DATA["age"] ** 2), ["age", "square"])
    assert_allclose(fit(DATA.assign(age=stored), "age + I(age**2)").coef, by_hand.coef, rtol=1e-6)


@pytest.mark.parametrize("covariates", [["site"], "site"], ids=["list", "formula"])
def test_an_arrow_dictionary_holds_categories(covariates):
    rows = DATA.assign(site=pd.Categorical(DATA["id"] % 3))
    table = pa.Table.from_pandas(rows.set_axis(rows.index[::-1].to_numpy() * 3))
    by_hand = fit(DATA.assign(one=DATA["id"] % 3 == 1, two=DATA["id"] % 3 == 2), ["one", "two"])
    assert_allclose(fit(table, covariates).coef, by_hand.coef, rtol=1e-6)


@pytest.mark.parametrize("formula", ["I(age - age.mean())", "center(age)", "I(age / np.max(age))", "scale(age)"])
def test_predictions_keep_what_the_formula_learnt(formula):
    new = {"age": [80.0]}
    assert_allclose(fit(DATA, formula).predict(new).sf([2]), fit(DATA, ["age"]).predict(new).sf([2]), rtol=1e-6)


@pytest.mark.parametrize("formula", ["age.years + arm", "`age.years` + arm", "I(age.years * 1) + arm"])
def test_names_with_dots(formula):
    assert_allclose(fit(DATA.rename(columns={"age": "age.years"}), formula).coef, fit(DATA, ["age", "arm"]).coef)


def test_a_covariate_crossed_with_the_strata():
    crossed = fit(DATA, "dose * C(site)", strata="site")
    apart = [fit(rows, ["dose"]) for _, rows in DATA.groupby("site")]
    assert crossed.loglik == pytest.approx(sum(part.loglik for part in apart))
    assert_allclose(np.cumsum(crossed.coef), [part.coef.iloc[0] for part in apart], rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "message"),
    [("age + (1|id)", "cluster="), ("age + born", "born"), ("I(stay * 2)", "stay")],
    ids=["random effect", "date", "duration"],
)
def test_what_a_formula_cannot_hold(formula, message):
    stay = pd.to_timedelta(DATA["age"], "D")
    with pytest.raises((ValueError, TypeError), match=message):
        fit(DATA.assign(stay=stay, born=pd.Timestamp("2000-01-01") + stay), formula)


def test_predictions_on_threads_refuse_unseen_levels_and_leave_warnings_alone():
    result, filters = fit(DATA, "age + arm"), list(warnings.filters)

    def is_refused(arm):
        try:
            result.predict({"age": [50], "arm": [arm]})
        except ValueError:
            return True
        return False

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(is_refused, ["treated", "placebo"] * 30)) == [False, True] * 30
    assert warnings.filters == filters


@pytest.mark.parametrize("formula", ["poly(dose, 2)", "bs(dose, df=4)", "cr(dose, df=3, constraints='center')"])
def test_a_basis_keeps_its_fitted_meaning_in_predictions(formula):
    rows = trial()
    fit = regress(rows, "time", event="event", covariates=formula, dependence="none")
    assert_allclose(fit.predict(rows[:3]).mean(), np.asarray(fit.predict(rows).mean())[:3], rtol=1e-9)
