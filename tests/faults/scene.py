"""The truth: a target that comes and goes, an interferer, and how each sensor hears them."""

from bisect import bisect_right
from functools import cache
from itertools import combinations

import numpy as np
import scipy.linalg

BAND, FINE, PERIOD = 0.42, 16, 1 << 15  # of the rate; points to a sample; samples
SENSOR_NOISE, INTERFERER = 0.15, 2.0


@cache
def _waves():
    """Two band-limited noises of unit power, fine enough to be read at any time."""
    rng, bins = np.random.default_rng(1), int(BAND * PERIOD)
    spectra = np.exp(2j * np.pi * rng.random((2, bins))) * (np.arange(bins) > 0)
    waves = np.fft.irfft(spectra, FINE * PERIOD)
    return waves / waves.std(axis=1, keepdims=True)


class Scene:
    """Times are seconds since the start. Even episodes are noise, and odd ones hold the target."""

    def __init__(self, plan, count):
        self._plan, self._count = plan, count
        self._rng = np.random.default_rng([plan.seed, 1])
        self._phase = self._rng.uniform(0, PERIOD)
        self._loudness = 10 ** (plan.varies * self._rng.standard_normal(4096) / 20)
        self._changes, self._gains = [], []
        self.change(-np.inf)

    def change(self, time):
        """The sources move. A few sensors lie near the target, so the choice matters."""
        target = self._rng.permutation(1.5 * 0.6 ** np.arange(self._count))
        signs = self._rng.choice([-1, 1], (2, self._count))
        interferer = INTERFERER * self._rng.uniform(0.3, 1, self._count)
        self._changes.append(time)
        self._gains.append(signs * [target, interferer])

    def episode(self, time):
        return (np.asarray(time) // self._plan.episode).astype(int)

    def loudness(self, episode):
        return self._loudness[episode % len(self._loudness)] * (episode % 2)

    def read(self, sensor, times):
        places = (times * self._plan.rate + self._phase) * FINE
        first = np.floor(places).astype(int)
        before, after = (_waves().take(first + k, axis=1, mode="wrap") for k in (0, 1))
        target, interferer = before + (places - first) * (after - before)
        gains = self._gains[bisect_right(self._changes, times[0]) - 1][:, sensor]
        target = target * self.loudness(self.episode(times))
        noise = SENSOR_NOISE * self._rng.standard_normal(len(times))
        return gains[0] * target + gains[1] * interferer + noise

    def best_db(self, sensors, budget, loudness=1.0):
        """The GRQ of the best set of these sensors in the newest scene, by brute force."""
        lags = 2 if self._plan.model.startswith("lags = 2") else 1
        colour = scipy.linalg.toeplitz(np.sinc(2 * BAND * np.arange(lags)))
        best = 1.0
        for chosen in combinations(sensors, min(budget, len(sensors))):
            target, interferer = self._gains[-1][:, chosen]
            r2 = np.kron(np.outer(interferer, interferer), colour)
            r2 += SENSOR_NOISE**2 * np.eye(len(r2))
            r1 = r2 + loudness**2 * np.kron(np.outer(target, target), colour)
            best = max(best, scipy.linalg.eigh(r1, r2, eigvals_only=True)[-1])
        return 10 * np.log10(best)
