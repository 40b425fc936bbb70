"""The equations of Hessellund et al. as plain loops over events, and data to try them on."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from geoppp.stats.multinomial.regression import fit_multinomial, gather


@dataclass
class Events:
    xy: np.ndarray
    z: np.ndarray
    types: np.ndarray

    def __post_init__(self):
        sites, self.site = gather(self.xy, self.z, self.types, self.types.max() + 1)
        self.fit = fit_multinomial(sites)
        odds = np.exp(self.z @ self.fit.estimate.reshape(-1, self.z.shape[1]).T)
        self.p = np.column_stack([odds, np.ones(len(odds))]) / (1 + odds.sum(1, keepdims=True))

    def pairs(self, reach):
        for u, v in permutations(range(len(self.xy)), 2):
            if (distance := np.hypot(*(self.xy[u] - self.xy[v]))) <= reach:
                yield u, v, distance


def clustered(seed, events=110, addresses=60, side=1000):
    """Three types that favour their own places, on repeated sites, with one covariate of the place
    and one of the event."""
    rng = np.random.default_rng(seed)
    places = rng.random((addresses, 2)) * side
    xy = places[rng.integers(addresses, size=events)]
    x, y = xy.T / side
    z = np.column_stack([np.ones(events), x + np.sin(40 * y) / 2, rng.integers(2, size=events)])
    hidden = np.column_stack([np.sin(19 * y + 11 * x), np.cos(23 * x - 9 * y), 0 * x])
    utility = z @ [[-0.3, 0.2, 0], [0.8, -0.5, 0], [0.3, 0, 0]] + hidden
    return Events(xy, z, (utility + rng.gumbel(size=(events, 3))).argmax(axis=1))


def kernel_sums(events, r, reach, bandwidth):
    """F_ij(r), equation (3.14)."""
    sums = np.zeros((len(r), 3, 3))
    for u, v, distance in events.pairs(reach):
        i, j = events.types[u], events.types[v]
        kernel = 0.75 / bandwidth * np.maximum(1 - ((distance - r) / bandwidth) ** 2, 0)
        sums[:, i, j] += kernel / (events.p[u, i] * events.p[v, j])
    return sums


def t_matrix(events, ratios, u, v, distance):
    """T_ij(u, v), equation (3.10)."""
    below = min(np.searchsorted(ratios.r, distance, side="right") - 1, len(ratios.r) - 2)
    g, p = (ratios.values[below] + ratios.values[below + 1]) / 2, events.p
    kinds = range(len(g))
    pooled = sum(p[u, k] * p[v, m] * g[k, m] for k in kinds for m in kinds)
    t = np.empty_like(g)
    for i in kinds:
        for j in kinds:
            mixed = sum(p[v, k] * g[i, k] + p[u, k] * g[j, k] for k in kinds)
            t[i, j] = 1 + g[i, j] / pooled - mixed / pooled
    return t


def covariance(events, ratios):
    """S⁻¹ Σ S⁻¹ from equations (3.11) and (3.12)."""
    p, z = events.p[:, :-1], events.z
    s = sum(
        np.kron(np.diag(p[u]) - np.outer(p[u], p[u]), np.outer(z[u], z[u])) for u in range(len(z))
    )
    sigma = s.copy()
    for u, v, distance in events.pairs(ratios.r[-1]):
        t = t_matrix(events, ratios, u, v, distance)[:-1, :-1]
        sigma += np.kron(np.outer(p[u], p[v]) * t, np.outer(z[u], z[v]))
    return np.linalg.inv(s) @ sigma @ np.linalg.inv(s)


def zone_variances(events, ratios, zone, zones):
    """σ²_ik of §6.2."""
    variances = np.zeros((zones, 3))
    for u in np.flatnonzero(zone >= 0):
        variances[zone[u]] += events.p[u] * (1 - events.p[u])
    for u, v, distance in events.pairs(ratios.r[-1]):
        if zone[u] == zone[v] >= 0:
            t = np.diag(t_matrix(events, ratios, u, v, distance))
            variances[zone[u]] += events.p[u] * events.p[v] * t
    return variances
