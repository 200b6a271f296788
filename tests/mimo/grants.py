"""Handsets that a tracker hears on SRS, of which two then send on a part of the band."""

from functools import cache

import numpy as np

import igops

SOUNDED = igops.Uplink((4, 4), subcarriers=np.arange(576) - 288, pilots=igops.srs_pilots(4, 576, comb=4))
USERS, NOISE = [3, 1], 0.1


@cache
def sounded(hops, seed=0, jitter=30e-9):
    """Return the statistics after 24 sweeps of the band, and the (user, antenna, subcarrier) channels that follow."""
    count, interval = 24 * hops, 10e-3 / hops
    paths = igops.moving_channels(SOUNDED.array, 4, count + 1, speed=3, snapshot_interval=interval, seed=seed)
    channels = paths.response(SOUNDED, clip=True)
    heard = igops.HandsetFaults(SOUNDED, count, timing_jitter=jitter, seed=seed).apply(channels[:-1])
    tracker = igops.Tracker(SOUNDED, snapshot_interval=interval)
    for t in range(count):
        pilots = SOUNDED.pilots * (np.arange(576) * hops // 576 == t % hops)
        tracker.step(SOUNDED.receive(heard[t], NOISE, seed=t, pilots=pilots), pilots=pilots)
    return tracker.statistics(), channels[-1]


def granted(channels, tones):
    """Return the channels of USERS on some tones, each with a new phase, and one 80 ns late and one 50 ns early."""
    cycles = np.outer([80e-9, -50e-9], SOUNDED.frequencies[tones]) + np.c_[[0.3, 0.8]]
    return channels[USERS][..., tones] * np.exp(-2j * np.pi * cycles)[:, None]


def sinr_db(channels, estimate):
    """Return the mean SINR behind an LMMSE combiner that takes an estimate for the (user, antenna, tone) channels."""
    true, known = channels.T, estimate.T
    combiner = np.linalg.solve(known.conj().mT @ known + NOISE * np.eye(len(channels)), known.conj().mT)
    gains = np.abs(combiner @ true) ** 2
    own = np.einsum("lkk->lk", gains)
    return np.mean(10 * np.log10(own / (gains.sum(axis=2) - own + NOISE * np.sum(np.abs(combiner) ** 2, axis=2))))
