"""What the tests of the series share."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from relaxopf.readers import read_network
from relaxopf.study.load import load_study

FEEDER41 = read_network("feeder41")
HEADER = "time,Süd_forecast_mw,Süd_actual_mw"
ISO = "%Y-%m-%d %H:%M:%S"
MAY = datetime(2024, 5, 21, 23, 50)
BASE = load_study("paper-case3").resolved | {
    "stations": [{"name": "Süd", "bus": 2, "rated_mw": 10, "forecast_mw": 3}],
    "day": {"horizon_s": 600, "sample_s": 300},
}


def text_of(stamps):
    """The wind counts the lines, so a value that shifts in time shows."""
    return (
        "\n".join([HEADER, *(f"{stamp},{1 + at / 100},{at / 100}" for at, stamp in enumerate(stamps))]) + "\n"
    )


def stamps_from(start=MAY, count=6, step_s=300, spelling=ISO, zone=None):
    moments = (start + timedelta(seconds=step_s * at) for at in range(count))
    return [(moment.astimezone(ZoneInfo(zone)) if zone else moment).strftime(spelling) for moment in moments]


def actual(timeline):
    return np.concatenate([timeline.horizon(at).actual_mw[:, 0] for at in range(timeline.count)]).tolist()


def noted(timeline, words):
    return any(words in note for note in timeline.notes)
