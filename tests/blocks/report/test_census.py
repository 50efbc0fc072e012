import pytest

from blocks.report.census import MAX_TALLIES, Census


@pytest.mark.parametrize("stride", [1, 2**12])
def test_the_census_of_a_fleet_is_bounded_and_its_count_is_close(stride):
    census = Census()
    for count in (MAX_TALLIES, 60_000, 60_000):
        for device in range(0, count * stride, stride):
            census.add(device, True, 3.0, None)
        assert census.count == pytest.approx(count, rel=0 if count == MAX_TALLIES else 0.05)
    tallies = census.most_heard(10**6)
    assert len(tallies) <= MAX_TALLIES
    assert all(tally.heard == (3 if device < MAX_TALLIES * stride else 2) for device, tally in tallies.items())
