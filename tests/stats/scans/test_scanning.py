"""The pruned search, against a plain loop over every circle and spell."""

import math
from functools import partial

import joblib
import numpy as np
import pytest

from geoppp.stats import scan_test as scanning
from geoppp.stats.scan import (
    CASE_PARTS,
    Candidates,
    CaseSets,
    ExcessBounds,
    Expectation,
    Spells,
    log_ratio,
)
from geoppp.stats.scan_test import rank_p_values, scan_cases


def term(count, mean):
    return count * math.log(count / mean) if count > 1e-9 else 0.0


def poisson_ratio(cases, mean, total):
    return term(cases, mean) + term(total - cases, total - mean)


def bernoulli_ratio(cases, people, total, everyone):
    """As Kulldorff (1997) writes it."""

    def likelihood(some, of):
        return term(some, of) + term(of - some, of)

    inside, outside = likelihood(cases, people), likelihood(total - cases, everyone - people)
    return inside + outside - likelihood(total, everyone)


def plain_circles(candidates, centre):
    distance = np.hypot(*(candidates.xy - candidates.xy[centre]).T).round(9)
    for radius in np.unique(distance[distance <= (candidates.max_radius or np.inf)]):
        if candidates.share[distance <= radius].sum() <= candidates.max_share + 1e-12:
            yield distance <= radius


def plain_best(candidates, counts, spells):
    """Each centre's best ratio, for counts (locations, days)."""
    total, everyone = counts.sum(), counts.sum() + candidates.controls
    best = np.zeros(len(counts))
    for centre in range(len(counts)):
        for inside in plain_circles(candidates, centre):
            share, by_day = candidates.share[inside].sum(), counts[inside].sum(axis=0)
            for spell in spells:
                cases, mean = by_day[spell].sum(), share * counts[:, spell].sum()
                if cases >= 2 and cases > mean + 1e-9:
                    ratio = poisson_ratio(cases, mean, total)
                    if candidates.controls:
                        ratio = bernoulli_ratio(cases, round(share * everyone), total, everyone)
                    best[centre] = max(best[centre], ratio)
    return best


def lattice_places(rng, count):
    """Many lie equally far from one another."""
    return 100.0 * np.column_stack(np.divmod(rng.choice(49, count, replace=False), 7))


def first_replicates(null, seed, count):
    return null(np.random.default_rng((seed, 0, 0)), count).table.T


@pytest.mark.parametrize("seed", range(8))
def test_scans_in_space_equal_a_plain_loop(seed):
    rng = np.random.default_rng(seed)
    people, is_bernoulli = rng.integers(1, 3 ** (1 + seed // 2), 20), seed % 2
    cases = rng.binomial(people, rng.uniform(0.1, 0.9, 20))
    if seed == 6:
        cases *= 150  # enough for wide rings and coarse bins
    share, total = people / people.sum(), cases.sum()
    null = partial(scanning.poisson_cases, share, total)
    if is_bernoulli:
        null = partial(scanning.relabelled_cases, people, total)
    limits = ([0.5, 0.2, 1.0][seed % 3], [None, 300.0][seed % 4 // 2])
    controls = (people.sum() - total) * is_bernoulli
    xy = lattice_places(rng, 20)
    candidates = Candidates(xy, share, total, controls, Spells.whole(total), *limits)
    found = scan_cases(candidates, CaseSets(cases[:, None]), null, 4, seed)
    loop = partial(plain_best, candidates, spells=[slice(None)])
    np.testing.assert_allclose(found.llr, loop(cases[:, None]), atol=1e-8)
    maxima = [loop(drawn[:, None]).max() for drawn in first_replicates(null, seed, 4)]
    np.testing.assert_allclose(found.maxima, maxima, atol=1e-8)


def timed(seed, prospective, max_days):
    rng = np.random.default_rng(seed)
    site = np.sort(rng.integers(11, size=[25, 300][seed % 2]))  # the twelfth place has none
    day = np.where(site < 3, rng.integers(9, 14, len(site)), rng.integers(14, size=len(site)))
    opens, step, events = np.unique(day, return_inverse=True, return_counts=True)
    spells = Spells.of(1.0 * opens, opens + 1.0, events, max_days, prospective)
    cases = np.bincount(site, minlength=12)
    xy = lattice_places(rng, 12)
    candidates = Candidates(xy, cases / len(site), len(site), 0, spells, 0.5, None)
    observed = CaseSets((step - spells.skipped).clip(-1)[:, None], np.append(0, cases.cumsum()))
    return candidates, observed, site, opens


@pytest.mark.parametrize(
    ("seed", "prospective", "max_days"),
    [(0, False, 7), (1, False, 3), (2, True, 5), (3, True, 20), (4, False, 1), (5, False, 14)],
)
def test_scans_in_time_equal_a_plain_loop(seed, prospective, max_days):
    candidates, observed, site, opens = timed(seed, prospective, max_days)
    null = partial(scanning.redated_cases, observed)
    ends = [opens[-1]] if prospective else range(14)
    spells = [slice(start, end + 1) for end in ends for start in range(end + 1)[-max_days:]]

    def loop(steps):
        counts = np.zeros((12, 14))
        day = np.where(steps < 0, 0, opens[steps + candidates.spells.skipped])
        np.add.at(counts, (site, day), 1)
        return plain_best(candidates, counts, spells)

    found = scan_cases(candidates, observed, null, 3, seed)
    np.testing.assert_allclose(found.llr, loop(observed.table[:, 0]), atol=1e-8)
    drawn = first_replicates(null, seed, 3)
    assert (np.sort(drawn) == np.sort(observed.table[:, 0])).all()
    np.testing.assert_allclose(found.maxima, [loop(row).max() for row in drawn], atol=1e-8)


def plain_in_time(candidates, counts, expected, spells):
    """Each centre's best ratio, for counts and expected counts (locations, steps)."""
    best = np.zeros(len(candidates.centres))
    for centre, middle in enumerate(candidates.centres):
        distance = np.hypot(*(candidates.xy - middle).T).round(9)
        for inside in (distance <= radius for radius in np.unique(distance)):
            for spell in spells if candidates.share[inside].sum() <= 0.5 + 1e-12 else ():
                cases, mean = counts[inside, spell].sum(), expected[inside, spell].sum()
                if cases >= 2 and cases > mean + 1e-9:
                    best[centre] = max(best[centre], poisson_ratio(cases, mean, candidates.total))
    return best


def as_counts(cases, one, shape):
    if cases.events_before is None:
        return cases.table[..., one]
    rows = np.split(cases.table[: cases.events_before[-1], one], cases.events_before[1:-1])
    return np.array([np.bincount(steps[steps >= 0], minlength=shape[1]) for steps in rows])


@pytest.mark.parametrize(
    ("total", "prospective", "holds_steps", "focused"),
    [(20, 0, 0, 0), (20, 1, 1, 0), (400, 0, 1, 1), (400, 1, 0, 0), (90_000, 0, 0, 0)],
)
def test_poisson_scans_in_time_equal_a_plain_loop(total, prospective, holds_steps, focused):
    rng, opens = np.random.default_rng(total), np.arange(12.0)
    expected = rng.gamma(2, size=(12, 3)) @ rng.gamma(0.5, size=(3, 12))
    counts = rng.multinomial(total, (expected / expected.sum()).ravel()).reshape(12, 12)
    expected *= counts.sum(axis=0) / expected.sum(axis=0) if holds_steps else total / expected.sum()
    expectation = Expectation.of(expected)
    spells = Spells.of(opens, opens + 1, expected.sum(axis=0), 5, prospective)
    sources = rng.uniform(-100, 700, (4, 2)) if focused else None
    parts = (total, 0, spells, 0.5, None, expectation, None, sources)
    candidates = Candidates(lattice_places(rng, 12), expected.sum(axis=1) / total, *parts)
    counts, expected = counts[:, spells.skipped :], expected[:, spells.skipped :]
    null, steps = scanning.DatedCases(expected, total, holds_steps), counts.shape[1]
    ends = [steps] if prospective else range(1, steps + 1)
    loop = partial(plain_in_time, candidates, expected=expected)
    loop = partial(loop, spells=[slice(start, end) for end in ends for start in range(end)[-5:]])

    found = scan_cases(candidates, null.observed(counts), null, 3, 0)
    assert expectation.by_place.shape[1] == 3
    np.testing.assert_allclose(found.llr, loop(counts), atol=1e-7)
    drawn = null(np.random.default_rng((0, 0, 0)), 3)
    maxima = [loop(as_counts(drawn, one, counts.shape)).max() for one in range(3)]
    np.testing.assert_allclose(found.maxima, maxima, atol=1e-7)

    many = null(rng, 400)
    tables = np.array([as_counts(many, one, counts.shape) for one in range(400)])
    assert (abs(tables.mean(axis=0) - expected) <= 0.01 + 4.5 * np.sqrt(expected / 400)).all()
    assert (tables.sum(axis=1) == counts.sum(axis=0)).all() == holds_steps


def test_dates_are_shuffled_within_their_classes():
    steps = np.arange(70) % 14
    drawn = scanning.redated_cases(CaseSets(steps[:, None]), np.random.default_rng(0), 9, steps % 7)
    assert (steps % 7 == drawn.table.T % 7).all() and 0.3 < (steps == drawn.table.T).mean() < 0.7


def test_clusters_are_the_best_that_share_no_location():
    candidates, observed, *_ = timed(1, False, 3)
    found = scan_cases(candidates, observed, partial(scanning.redated_cases, observed), 3, 0)
    taken, expected = set(), []
    for centre in np.lexsort((found.radius, found.winner[:, 0], -found.llr.round(7))):
        distance = np.hypot(*(candidates.xy - candidates.xy[centre]).T)
        members = set(np.flatnonzero(distance <= found.radius[centre] + 1e-9))
        if found.llr[centre] and not members & taken:
            taken |= members
            expected.append(members)
    assert len(expected) > 2
    assert [set(cluster.members) for cluster in found.clusters(99, 0)] == expected


def test_sharing_out_the_centres_changes_nothing(monkeypatch):
    candidates, observed, *_ = timed(1, False, 3)
    monkeypatch.setattr(scanning, "SETS_AT_ONCE", 8)
    run = partial(
        scan_cases, candidates, observed, partial(scanning.redated_cases, observed), 19, 0
    )
    whole = run()
    monkeypatch.setattr(scanning, "TASK_SECONDS", 1e-4)
    with joblib.parallel_config(backend="threading", n_jobs=3):
        shared = run()
    assert len(np.unique(whole.maxima)) > 12
    assert (whole.maxima == shared.maxima).all() and (whole.winner == shared.winner).all()


@pytest.mark.parametrize(("total", "controls"), [(40, 0), (10**7, 0), (300, 20), (50, 10**5)])
def test_no_count_that_is_called_harmless_beats_its_level(total, controls):
    table, rng = ExcessBounds.of(total, total, controls), np.random.default_rng(0)
    mean, level = total * rng.random(5000) ** 6 + 1e-9, rng.integers(len(table.levels), size=5000)
    excess = table.excess[level, (table.scale * mean**0.25).astype(int)]
    cases = (excess + (CASE_PARTS * mean).astype(int)) // CASE_PARTS
    counted = (cases >= 2) & (cases > mean)
    ratios = log_ratio(cases, mean, total, controls)
    assert counted.sum() > 500 and (ratios <= table.levels[level] + 1e-6)[counted].all()


def test_a_tied_replicate_counts_against_the_cluster():
    p_values = rank_p_values(np.array([3.0, 9.0]), np.array([1.0, 3.0 - 1e-12, 4.0]))
    assert p_values.tolist() == [0.75, 0.25]
