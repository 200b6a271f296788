"""Channels measured over the air, through ``igops learn`` and ``igops estimate``."""

from benchmarks.reports import measured


def test_raw_wifi_channels_are_estimated_better_than_by_kronecker_lmmse(data):
    raw = measured.read(data / "ubilocate-wifi", aligned=False)
    (ours,), (theirs,) = measured.by_command(*raw, "channels", [0]), measured.kronecker(*raw, [0])
    assert ours < theirs - 3
    assert theirs < -10
