import pytest

from controller.level import check_level
from tests.support.sites import make_site


def believed(*percents, every_slots=1):
    site, level, verdicts = make_site(), None, []
    for number, percent in enumerate(percents):
        level, doubt = check_level(site, level, number * every_slots * 300, percent * 11)
        verdicts.append(not doubt)
    return verdicts


@pytest.mark.parametrize(
    ("percents", "expected"),
    [
        ([80, 72, 64, 71], [True] * 4),
        ([80, 0, 80], [True, False, True]),
        ([20, 90, 20], [True, False, True]),
        ([80, 40, 40, 40, 40], [True, False, False, True, True]),
        ([80, 0, 40, 0, 40, 0, 40], [True] + [False] * 6),
        ([174, 174, 174, 174, 65535, -1], [False] * 6),
    ],
)
def test_a_jump_is_believed_only_when_it_is_possible_and_persists(percents, expected):
    assert believed(*percents) == expected


def test_a_long_silence_explains_a_large_change():
    assert believed(80, 20, every_slots=12) == [True, True]
