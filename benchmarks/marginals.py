"""Map standard normals through every family of scipy.stats, and check the far tails.

A continuous family passes at a depth z if the integral of its density between the quantiles at z
and z + 0.1 is the normal's to 1e-4. Quantiles that have met a bound to rounding are not compared.
Every family must be finite and rising out to |z| = 40.
"""

import time
import warnings

import numpy as np
from scipy import special, stats
from scipy.stats._distr_params import distcont, distdiscrete  # SciPy's own example parameters.

import openmdao_cribdo as cr

DEPTHS = np.array([0.3, 2, 3.9, 4.5, 6, 8, 9, 12])
NODES, WEIGHTS = np.polynomial.legendre.leggauss(40)


def worst_error(frozen, quantiles):
    z = np.concatenate([-DEPTHS - 0.1, DEPTHS])
    low, high = quantiles(z), quantiles(z + 0.1)
    half = (high - low) / 2
    found = half * (frozen.pdf((low + half)[:, None] + half[:, None] * NODES) @ WEIGHTS)
    right = np.tile(special.ndtr(-DEPTHS) - special.ndtr(-DEPTHS - 0.1), 2)
    return np.abs(found / right - 1)[half > 1e-9 * np.abs(low)].max()


def check(frozen):
    start, inputs = time.process_time(), cr.Uncertainty({"x": frozen})

    def quantiles(z):
        return inputs.values_at(z[:, None])["x"]

    x = quantiles(np.linspace(-40, 40, 8001))
    seconds = time.process_time() - start
    is_rising = np.isfinite(x).all() and (np.diff(x) >= -1e-15 * np.abs(x[1:])).all()
    error = 0.0 if inputs.marginals["x"].is_discrete else worst_error(frozen, quantiles)
    return is_rising and error < 1e-4, error, seconds


def main():
    warnings.simplefilter("ignore")  # SciPy's densities, far out.
    cases = [(name, shapes) for name, shapes in distcont + distdiscrete if isinstance(name, str)]
    results = [check(getattr(stats, name)(*shapes)) for name, shapes in cases]
    for (name, _), (passes, error, seconds) in zip(cases, results, strict=True):
        if not passes or seconds > 0.5:
            print(f"{name}: {'passes' if passes else 'FAILS'}, error {error:.1e}, {seconds:.1f} s")
    passed, _, seconds = np.transpose(results)
    print(f"{passed.sum():.0f} of {len(cases)} pass; median {1e3 * np.median(seconds):.0f} ms")


if __name__ == "__main__":
    main()
