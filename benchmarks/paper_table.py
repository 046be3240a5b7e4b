"""A paper's simulation table for a loss of one's own: 3 sizes by 4 effects by 1,000 replicates.

Run it with "pcjax", "edited" for another loss, or "scipy". Each draws its own data, fits a power
law with its sandwich, and prints the power in each cell.
"""

import json
import sys

import numpy as np

SIZES, EFFECTS, REPLICATES, TIMES = [100, 200, 400], [0.0, 0.1, 0.2, 0.3], 1000, 10
OF_X, FRAILTY = 0.3, 0.5


def with_pcjax(edited):
    import jax
    import jax.numpy as jnp
    from own_models import START, power_law

    import pcjax

    def design(n, effect):
        return pcjax.simulate.PanelDesign(
            (n // 2, n // 2),
            (lambda t: t, lambda t: jnp.exp(effect) * t),
            frailty=FRAILTY,
            covariates={"x": lambda key, n: jax.random.normal(key, (n,))},
            coef={"x": OF_X},
        )

    def with_log_shape(p, data):
        return power_law(p.at[3].set(jnp.exp(p[3] - 1)), data)

    def analysis(data):
        fit = pcjax.estimate(data, START, loss=with_log_shape if edited else power_law)
        return fit.params[0] / fit.stderr[0]

    study = pcjax.monte_carlo(design, analysis, REPLICATES, sweep={"n": SIZES, "effect": EFFECTS})
    return np.array(study.results)


def with_scipy():
    from by_hand import power_law_by_hand

    rng, grid = np.random.default_rng(0), np.arange(1.0, TIMES + 1)

    def statistic(n, effect):
        numbers = rng.integers(1, TIMES + 1, (n, 1))
        attended = rng.permuted(grid <= numbers, axis=1)
        times = np.maximum.accumulate(grid * attended, axis=1)
        start, stop = np.c_[np.zeros(n), times[:, :-1]][attended], times[attended]
        columns = np.c_[np.repeat([0, 1], n // 2), rng.normal(size=n), np.ones(n)]
        rates = rng.gamma(1 / FRAILTY, FRAILTY, n) * np.exp(columns @ [effect, OF_X, 0])
        subject = np.repeat(np.arange(n), numbers[:, 0])
        counts = rng.poisson(rates[subject] * (stop - start))
        return np.divide(*power_law_by_hand(start, stop, counts, subject, columns[subject]))

    return np.array(
        [[statistic(n, effect) for _ in range(REPLICATES)] for n in SIZES for effect in EFFECTS]
    )


if __name__ == "__main__":
    found = with_scipy() if sys.argv[1] == "scipy" else with_pcjax(sys.argv[1] == "edited")
    print(json.dumps((abs(found) > 1.96).mean(1).tolist()))
