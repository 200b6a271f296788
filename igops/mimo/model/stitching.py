"""Puts the pieces of a user's band into one frame of phase and timing, that of its last sounding.

A handset sends each hop with a new phase and timing. But the channel is continuous in frequency, so each piece can be
turned to meet its neighbour. Pieces that no turn makes meet show a Doppler shift that was taken for its alias.
"""

import math
from dataclasses import replace

import numpy as np

from igops.arrays import Array
from igops.mimo.model.pieces import Match, Piece, compare

_SIGNIFICANT = 9  # variances: three standard deviations
_EDGE, _SLACK = 3, 0.1  # pieces contradict each other beyond so many times their errors, plus this; plain choices
# A match counts each path's error as one draw, which is safe for a test. It spreads over about so many modes: tuned on
# handsets with four hops, whose expected errors are 3 to 7 dB too high with 1, and 0.5 dB higher with 6.
_MODES = 12
_UNKNOWN = math.pi**2 / 3  # the variance of a uniform phase


def stitched(pieces: list[Piece], *, handset: bool, still: bool) -> list[Piece]:
    """Return the pieces in the frame of the first, and in another order, with the errors that this leaves.

    Those of a ``handset`` have a frame each. Those of a user who is ``still`` have nothing to alias, so their
    boundaries, where estimates are at their worst, are left alone.
    """
    anchor = pieces[0]
    others = sorted(pieces[1:], key=lambda own: (-min(own.band.overlap(anchor.band), 0), own.error))
    jitter = max(own.track.timing_variance * (math.tau / own.band.uplink.delay_bins) ** 2 for own in pieces)
    placed, errors, trusts = [anchor], [anchor.error], [1.0]
    # Each link has an error in phase and one in slope. Their (phase at subcarrier 0, slope) in each piece:
    drifts = np.zeros((len(pieces), 2, 2 * len(pieces)))
    for place, piece in enumerate(others, 1):
        link = max(range(place), key=lambda k: (min(placed[k].band.overlap(piece.band), 0), -placed[k].error))
        overlaps = placed[link].band.overlap(piece.band) > 0
        match = compare(placed[link], piece) if overlaps or handset or not still else None
        error, trust, variances = piece.error, 1.0, (_UNKNOWN * handset, 0.0)
        if match:
            contradicts = (1 - match.coherence) * match.level > _EDGE * (errors[link] + error) + _SLACK
            phase, slope, variances = _turn(match, jitter, handset, may_jump=overlaps or handset)
            piece = piece.turned(phase, slope, match.origin)
            if contradicts or (phase and not (handset or overlaps)):
                # Squared, since one boundary is a single draw, and was turned to its best.
                trust = min(match.coherence**2 / ((1 - errors[link]) * (1 - error)), 1)
            elif overlaps:  # the subcarriers that both have measure its error
                kept = match.coherence if phase else max(match.plain.real, 0) ** 2
                piece = replace(piece, error=max(error, 1 - kept - errors[link]))
        # A steady user's piece that agrees with a wrong neighbour is wrong too.
        trusts.append(trust * (1 if piece.track.random_phase else trusts[link]))
        placed.append(piece.faded(trusts[-1]) if trusts[-1] < 1 else piece)
        errors.append(error)
        (phase, slope), origin = np.sqrt(variances), match.origin if match else 0
        drifts[place] = drifts[link] * (phase + slope > 0)
        drifts[place, :, 2 * place : 2 * place + 2] = [[phase, -slope * origin], [0, slope]]
    if not drifts.any():
        return placed
    left = _left_over(placed, drifts)
    return [anchor, *(replace(own, error=1 - (1 - own.error) * math.exp(-left)) for own in placed[1:])]


def _turn(match: Match, jitter: float, handset: bool, *, may_jump: bool) -> tuple[float, float, tuple[float, float]]:
    """Return the phase and the slope to turn a piece by, and the variances that they leave.

    ``jitter`` is the variance of the slope before the match. A steady user's pieces are in one frame already, and a
    turn within chance would only add noise.
    """
    jumped = may_jump and match.slope**2 > _SIGNIFICANT * match.slope_variance
    share = 1.0 if jumped else jitter / (jitter + match.slope_variance) * handset
    if not (handset or jumped or match.phase**2 > _SIGNIFICANT * match.phase_variance + _SLACK):
        return 0.0, 0.0, (0.0, 0.0)
    variances = min(match.phase_variance / _MODES, _UNKNOWN), share * match.slope_variance / _MODES
    return match.phase, share * match.slope, variances


def _left_over(pieces: list[Piece], drifts: Array) -> float:
    """Return the variance of the phase on all pieces but the first, once one phase and one slope are fitted to all."""
    edges = np.array([piece.band.edges for piece in pieces], float)
    places = edges.mean(axis=1, keepdims=True) + np.diff(edges) * [-1, 1] / math.sqrt(12)  # Gauss's two points
    weight = np.sqrt((np.diff(edges)[:, 0] + 1) * [max(1 - piece.error, 1e-3) for piece in pieces]).repeat(2)[:, None]
    phases = (drifts[:, :1] + places[..., None] * drifts[:, 1:]).reshape(places.size, -1) * weight
    line = np.linalg.qr(np.vander(places.ravel(), 2) * weight)[0]
    return float(np.sum((phases - line @ (line.T @ phases)) ** 2) / np.sum(weight[2:] ** 2))
