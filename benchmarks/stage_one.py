"""The SAGE report's first-stage fit, written out for the peers. It imports nothing of vaxplan's."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

POPULATION, DAYS = 26_446_435, 34
KAPPA, ALPHA_S, ALPHA_A, DELTA_R, MU, THETA = 1 / 5.1, 1 / 10.81, 1 / 5.97, 1 / 365, 1 / (75 * 365), 0.11
with (Path(__file__).parents[1] / "data" / "cases" / "cdmx-daily.csv").open() as file:
    COUNTS = np.array([int(row["new_cases"]) for row in csv.DictReader(file)])[:DAYS]


def slopes(y: Any, beta_S: Any, beta_A: Any, p: Any) -> list[Any]:
    """Of S, E, I_S, I_A, R and the cases. D and V are left out, as the counts do not depend on them."""
    S, E, I_S, I_A, R = y[0], y[1], y[2], y[3], y[4]
    N = S + E + I_S + I_A + R
    new = (beta_S * I_S + beta_A * I_A) / N * S
    return [
        MU * (N - S) - new + DELTA_R * R,
        new - (KAPPA + MU) * E,
        p * KAPPA * E - (ALPHA_S + MU) * I_S,
        (1 - p) * KAPPA * E - (ALPHA_A + MU) * I_A,
        (1 - THETA) * ALPHA_S * I_S + ALPHA_A * I_A - (DELTA_R + MU) * R,
        p * KAPPA * E,
    ]


def start(E_0: Any, I_A_0: Any) -> list[Any]:
    return [POPULATION - 1 - E_0 - I_A_0, E_0, 1.0, I_A_0, 0.0, 0.0]


def one_day(f: Callable[[Any], Any], y: Any) -> Any:
    """One Runge-Kutta step, the length that vaxplan chooses for this fit."""
    k1 = f(y)
    k2 = f(y + k1 / 2)
    k3 = f(y + k2 / 2)
    return y + (k1 + 2 * k2 + 2 * k3 + f(y + k3)) / 6


def numpyro_model() -> None:
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist

    betas = numpyro.sample("betas", dist.TruncatedNormal(1.0, 0.13, low=0.05).expand([2]))
    p, E_0, I_A_0 = numpyro.sample("others", dist.Uniform(jnp.array([0.05, 2, 2]), jnp.array([0.25, 20, 10])))
    phi_inv = numpyro.sample("phi_inv", dist.Exponential(4.0))

    def day(y: Any, _: None) -> tuple[Any, Any]:
        after = one_day(lambda x: jnp.stack(slopes(x, betas[0], betas[1], p)), y)
        return after, after[5] - y[5]

    _, mean = jax.lax.scan(day, jnp.array(start(E_0, I_A_0)), length=DAYS)
    numpyro.sample("counts", dist.NegativeBinomial2(mean, 1 / phi_inv), obs=COUNTS)


if __name__ == "__main__":
    # NumPyro's whole process: python stage_one.py DRAWS CACHE_FOLDER
    import json
    import sys

    import numpyro

    numpyro.set_host_device_count(4)
    numpyro.enable_x64()
    import jax

    jax.config.update("jax_compilation_cache_dir", sys.argv[2])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    sampler = numpyro.infer.NUTS(numpyro_model, dense_mass=True, target_accept_prob=0.9)
    run = numpyro.infer.MCMC(
        sampler, num_warmup=600, num_samples=int(sys.argv[1]), num_chains=4, progress_bar=False
    )
    run.run(jax.random.key(1))
    chains = run.get_samples(group_by_chain=True)
    table = np.concatenate([chains["betas"], chains["others"], chains["phi_inv"][..., None]], axis=2)
    np.save(Path(sys.argv[2]) / "draws.npy", table)
    print(json.dumps(numpyro.diagnostics.effective_sample_size(table).tolist()))
