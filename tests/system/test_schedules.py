"""Schedules against HiGHS, which is given the same problems as mixed-integer programmes."""

import pytest
from schedules import Schedule, home

CLOSE = 0.005
# Of 100. The second is a regression baseline: 8 are missed, and HiGHS may find a little more on a faster machine.
WANTED_MISSES, MOST_MISSES = 5, 9


def test_generated_schedules_come_close_to_the_optimum_and_claim_no_more_than_is_true(run, tmp_path):
    missed = []
    for seed in range(100):
        own = Schedule(seed)
        best, bound = own.milp.solve(seconds=20)
        (tmp_path / "p.toml").write_text(own.text)
        found, size = run("solve", "p.toml"), max(abs(best), 1e-3)
        assert found["cost"] >= bound - 1e-3 * size, seed
        assert found["optimality"] != "global" or found["cost"] <= best + 2e-4 * size, seed
        missed += [seed] * (found["cost"] > best + CLOSE * size)
    assert len(missed) <= MOST_MISSES, missed
    if len(missed) > WANTED_MISSES:
        pytest.xfail(f"the target is {WANTED_MISSES} misses, and these are missed: {missed}")


def test_a_week_of_two_loads_and_a_battery_comes_close_to_highs(run, tmp_path):
    text, milp = home(days=7)
    (tmp_path / "p.toml").write_text(text)
    (best, bound), found = milp.solve(seconds=20), run("solve", "p.toml")
    assert bound * (1 - 1e-3) <= found["cost"] <= best * (1 + CLOSE)
    assert found["relaxed_cost"] <= best
