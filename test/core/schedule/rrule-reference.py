"""Reads rules as JSON, and writes their first occurrences by dateutil and zoneinfo."""
import datetime
import json
import sys
from itertools import islice
from zoneinfo import ZoneInfo

from dateutil.rrule import rrulestr


def occurrences(rule, start, zone, count, years):
    """Gives them in epoch milliseconds, with the time up to which there is no other."""
    begins = datetime.datetime.strptime(start, "%Y%m%dT%H%M%S").replace(tzinfo=ZoneInfo(zone))
    # dateutil searches up to this year, which for a rule that never occurs takes minutes.
    datetime.MAXYEAR = begins.year + years
    try:
        walls = list(islice(rrulestr(rule, dtstart=begins), count))
    except ValueError:
        walls = []
    times = sorted({round(wall.timestamp() * 1000) for wall in walls})
    if len(walls) < count:
        return times, round(datetime.datetime(datetime.MAXYEAR, 12, 1).timestamp() * 1000)
    # A skipped wall time moves on by an hour, where later ones may be missing from these.
    last = walls[-1]
    moved = datetime.datetime.fromtimestamp(last.timestamp(), last.tzinfo).replace(fold=0) != last
    return times, round(last.timestamp() * 1000) - (3_600_000 if moved else 0)


json.dump([occurrences(**each) for each in json.load(sys.stdin)], sys.stdout)
