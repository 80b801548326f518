"""Section 5 of Mulinacci, "A Marshall-Olkin type multivariate model": Tables 1 to 6 and Figures 1 to 4."""

import numpy as np
import pandas as pd
from _figures import panels, save

from mrf_stats import ShockCopula, pricing

TAUS = [0, 0.25, 0.5, 0.75, 0.99]  # Kendall's tau of each pair (Y_j, X_j)
GAMMAS = {3: [0.01, 0.01, 0.01], 4: [0.01, 0.1, 0.1], 5: [0.01, 0.2, 0.2], 6: [0.01, 0.01, 0.2]}
# The paper's values, by table and then by tau.
PUBLISHED = {
    1: {
        "P(tie)": [0.5121951, 0.4115612, 0.2682927, 0.08536585, 0.02439024],
        "H_0": [0.02439024, 0.02439024, 0.02439024, 0.02439024, 0.02439024],
        "H_1": [0.2439024, 0.1935855, 0.1219512, 0.0304878, 0.0],
        "tau(T_1, T_2)": [0.5121951, 0.5294137, 0.5569266, 0.6048447, 0.6674419],
        "tau(T_1, X_0)": [0.6774194, 0.6936507, 0.7196973, 0.7655784, 0.8287377],
    },
    2: {
        "P(tie)": [0.5121951, 0.4439707, 0.3522591, 0.22241, 0.03428633],
        "H_0": [0.02439024, 0.02439024, 0.02439024, 0.02439024, 0.02439024],
        "H_1": [0.2439024, 0.2097902, 0.1639344, 0.0990099, 0.004948046],
        "tau(T_1, T_2)": [0.5121951, 0.5240264, 0.5430493, 0.5786837, 0.6632939],
        "tau(T_1, X_0)": [0.6774194, 0.6923329, 0.7148852, 0.7529652, 0.8263652],
    },
    3: {
        "rate of T_1": [0.13, 0.1234614, 0.1204988, 0.1200025, 0.12],
        "P(tie)": [0.1304348, 0.08841155, 0.05682567, 0.04771314, 0.04761905],
        "H_0": [0.04347826, 0.04609936, 0.04739392, 0.04761791, 0.04761905],
        "H_1": [0.04347826, 0.02115609, 0.004715872, 4.761434e-05, 0.0],
        "tau(T_1, T_2)": [0.1304348, 0.1631895, 0.1911915, 0.2081436, 0.2141442],
        "tau(T_1, X_0)": [0.2307692, 0.31505, 0.3952031, 0.460692, 0.4988739],
    },
    4: {
        "rate of T_1": [0.31, 0.2781793, 0.2514214, 0.2289207, 0.2106956],
        "P(tie)": [0.5121951, 0.5144359, 0.517074, 0.5201742, 0.5236528],
        "H_0": [0.02439024, 0.02887181, 0.03414802, 0.04034838, 0.04730568],
        "H_1": [0.2439024, 0.242782, 0.241463, 0.2399129, 0.2381736],
        "tau(T_1, T_2)": [0.5121951, 0.6180447, 0.7346508, 0.8620343, 0.9942827],
        "tau(T_1, X_0)": [0.6774194, 0.7643964, 0.8473775, 0.9260153, 0.9971333],
    },
    5: {
        "rate of T_1": [0.51, 0.4669759, 0.4336068, 0.4130543, 0.41],
        "P(tie)": [0.6721311, 0.7213187, 0.8043743, 0.9425901, 1.0],
        "H_0": [0.01639344, 0.01908573, 0.02187162, 0.02403219, 0.02439024],
        "H_1": [0.3278689, 0.3511165, 0.3912514, 0.459279, 0.4878049],
        "tau(T_1, T_2)": [0.6721311, 0.7863127, 0.8992995, 0.9854788, 1.0],
        "tau(T_1, X_0)": [0.8039216, 0.8804045, 0.946985, 0.9926863, 1.0],
    },
    6: {
        "rate of T_1": [0.32, 0.3134614, 0.3104988, 0.3100025, 0.31],
        "rate of T_2": [0.32, 0.2769759, 0.2436068, 0.2230543, 0.22],
        "P(tie)": [0.5238095, 0.536008, 0.5683248, 0.6424391, 0.6774194],
        "H_0": [0.02380952, 0.02699512, 0.02993066, 0.03194308, 0.03225806],
        "H_1": [0.02380952, 0.01238871, 0.002978212, 3.194069e-05, 0.0],
        "H_2": [0.47619048, 0.49662418, 0.535415937, 0.6104641, 0.6451613],
        "tau(T_1, T_2)": [0.5238095, 0.6012654, 0.6688531, 0.7148461, 0.7228528],
        "tau(T_1, X_0)": [0.6875, 0.7068935, 0.7179654, 0.7219115, 0.7228528],
        "tau(T_2, X_0)": [0.6875, 0.8016304, 0.9077599, 0.986585, 1.0],
    },
}


def model(table, tau):
    if table == 1:
        return ShockCopula(GAMMAS[4], 0.1, 1 / (1 - tau), "gumbel")
    if table == 2:
        return ShockCopula(GAMMAS[4], 0.1, 2 * tau / (1 - tau), "clayton")
    return ShockCopula.from_hidden_rates(GAMMAS[table], 0.1, 1 / (1 - tau))


def quantities(dist):
    return {
        **{f"rate of T_{j + 1}": 1 / mean for j, mean in enumerate(dist.mean())},
        "P(tie)": dist.tie_probability(),
        **{f"H_{j}": share for j, share in enumerate(dist.collapse_sf(0, by_shock=True))},
        "tau(T_1, T_2)": dist.corr("kendall")[0, 1],
        **{f"tau(T_{j + 1}, X_0)": tau for j, tau in enumerate(dist.systemic_tau())},
    }


def tables(table):
    """Ours and the paper's."""
    published = pd.DataFrame(PUBLISHED[table], index=TAUS).T
    return pd.DataFrame({tau: quantities(model(table, tau)) for tau in TAUS}).loc[published.index], published


def scatter_plots(cases, rows, name):
    figure, axes = panels(rows, len(cases) // rows, size=3.2)
    for ax, (table, tau) in zip(axes.flat, cases):
        ax.scatter(*model(table, tau).survival_copula().rvs(3000, random_state=0).T, s=2)
        ax.set(title=f"Table {table}, τ = {tau}", xlabel="survival level of T_1", ylabel="survival level of T_2")
    save(figure, name)


def premiums():
    """The paper does not state its contract; this one runs for 10 years at 3%, with yearly premiums."""
    figure, axes = panels(2, 3, size=3.2)
    taus = np.linspace(0, 0.95, 20)
    for column, table in zip(axes.T, (3, 4, 5)):
        prices = [pricing.collapse(model(table, tau), 0.03, 10) for tau in taus]
        for shock, ax in enumerate(column):
            ax.plot(taus, [price.single_by_shock[shock] for price in prices], "k", label="single")
            ax.plot(taus, [price.periodic_by_shock[shock] for price in prices], "r", label="periodic")
            ax.set(title=f"Table {table}, collapse by Y_{shock}", xlabel="τ", ylabel="premium")
    axes[0, 0].legend()
    save(figure, "mulinacci_4_premiums")


def main():
    for table in PUBLISHED:
        ours, published = tables(table)
        beside = ours.map("{:.7f}".format) + published.map(" ({:.7f})".format)
        print(f"\nTable {table}, by tau; published values in brackets\n{beside.to_string()}")
    scatter_plots([(1, 0.5), (2, 0.5), (1, 0.75), (2, 0.75)], 2, "mulinacci_1_gumbel_and_clayton")
    scatter_plots([(3, 0.5), (4, 0.5), (5, 0.5)], 1, "mulinacci_2_hidden_rates")
    scatter_plots([(6, 0.25), (6, 0.5), (6, 0.75)], 1, "mulinacci_3_asymmetric")
    premiums()


if __name__ == "__main__":
    main()
