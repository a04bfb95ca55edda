"""A network of the treatments A, B and C, in which some trials have three arms."""

import numpy as np
from scipy import optimize

import simstudy

ARMS = np.array(["A", "B", "C"])
PAIRS = [(0, 1), (0, 2), (1, 2)]


@simstudy.model(
    "network",
    parameters={
        "three_arms": simstudy.Parameter("the share of such trials", at_least=0, at_most=1),
        "size": simstudy.Parameter("the size of an arm", per_study=True, integer=True, at_least=2),
    },
)
def network(rng, k, tau2, size, three_arms=0.3, effect_b=0.3, effect_c=0.5):
    """Each arm of a trial against its first. The coefficients are B and C against A."""
    rows = []
    for trial in range(k):
        # The first two trials connect the network.
        pair = PAIRS[trial if trial < 2 else rng.integers(3)]
        first, *others = range(3) if rng.uniform() < three_arms else pair
        rows += [(trial, first, other) for other in others]
    trial, first, other = np.array(rows).T
    means = rng.normal([0, effect_b, effect_c], np.sqrt(tau2 / 2 + 1 / size)[:, None])
    shared_arm = trial[:, None] == trial
    data = simstudy.Data(
        y=means[trial, other] - means[trial, first],
        x=(np.eye(3)[other] - np.eye(3)[first])[:, 1:],
        intercept=False,
        group=trial,
        vcov=(shared_arm + np.eye(len(trial))) / size[trial],
        extra={"comparison": np.char.add(ARMS[first], ARMS[other])},
    )
    return data, {"beta": [effect_b, effect_c]}


@simstudy.method("network-reml", needs=["groups", "vcov", "intercept-optional"])
def network_reml(data, levels):
    """REML with one tau2 for all comparisons, so that two of one trial share half of it."""
    pattern = ((data.group[:, None] == data.group) + np.eye(data.k)) / 2

    def fit(tau2):
        weights = np.linalg.inv(data.vcov + tau2 * pattern)
        cov = np.linalg.inv(data.x.T @ weights @ data.x)
        beta = cov @ data.x.T @ weights @ data.y
        residuals = data.y - data.x @ beta
        logs = np.linalg.slogdet(weights)[1] + np.linalg.slogdet(cov)[1]
        return residuals @ weights @ residuals - logs, beta, np.sqrt(np.diag(cov))

    bounds = 0, 10 * (data.y**2).max()
    tau2 = optimize.minimize_scalar(lambda t: fit(t)[0], bounds=bounds, options={"xatol": 1e-8}).x
    _, beta, se = fit(tau2)
    return {"tau2": simstudy.Estimate(value=tau2)} | {
        name: simstudy.Estimate.symmetric(beta[j], se[j], levels, df=data.residual_df)
        for j, name in enumerate(data.coefficient_names)
    }


@simstudy.method("direct", needs=["extra=comparison", "intercept-optional"])
def direct(data, levels):
    """The trials that compare B with A, by themselves."""
    own = data.extra["comparison"] == "AB"
    if own.sum() < 2:
        return {"beta1": simstudy.Estimate(cause="only one trial compares B with A")}
    pairwise = simstudy.Data(data.y[own], data.v[own])
    return {"beta1": simstudy.apply("reml+kh", pairwise, levels)["beta0"]}
