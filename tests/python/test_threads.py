"""No result depends on the threads: ours, or those of the caller."""

from concurrent.futures import ThreadPoolExecutor

from fits import BAYES, FITS, predict
from support import quietly, run_python

DIGESTS = """
import hashlib, warnings, fits, polars_sae as sae
warnings.simplefilter("ignore")
for name, make in (fits.FITS | fits.BAYES).items():
    fit = make()
    resampled = name in fits.FITS and not isinstance(fit, sae.MQuantile | sae.ModelBasedDirect)
    results = fits.predict(fit, **{"mse": "bootstrap", "replicates": 20} if resampled else {})
    figures = results.rows(), fit.diagnose().statistics.rows()
    print(name, hashlib.sha1(repr(figures).encode()).hexdigest())
"""


def test_every_model_gives_the_same_bits_on_1_2_and_8_threads():
    one, two, eight = (run_python(DIGESTS, POLARS_MAX_THREADS=n).splitlines() for n in "128")
    assert len(one) == len(FITS | BAYES)
    assert one == two == eight


def test_fits_serve_several_python_threads_at_once():
    def work(name):
        return predict(fits[name]), makers[name]().coefficients, fits[name].diagnose().statistics

    makers = FITS | {name: BAYES[name] for name in ("bayes_t", "bayes_nested_error")}
    with quietly(), ThreadPoolExecutor(6) as pool:
        fits = {name: make() for name, make in makers.items()}
        alone = {name: work(name) for name in fits}
        names = [name for name in fits for _ in range(3)]
        for name, frames in zip(names, pool.map(work, names), strict=True):
            assert all(a.equals(b) for a, b in zip(frames, alone[name], strict=True)), name
