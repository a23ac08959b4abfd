"""Planning speed on synthetic communities in which no two batteries are alike.

The planner's time includes the reserve; the paper's MILP is built with Pyomo and solved by the same CBC.
"""

import multiprocessing
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing

from airobe_coordinator.planning.planner import Planner
from airobe_coordinator.planning.reserve import reserve_kw
from support.problems import check_plan, community, idle_cost, street

SEEDS = 3


def time_planner(sites: int, slots: int, seeds: int, **options) -> tuple[float, list[float], float, float]:
    """Mean seconds, each cost, the worst gap as a share of the saving, and the peak memory in GB."""
    seconds, costs, gaps = [], [], []
    with closing(Planner(**options)) as planner:
        planner.plan(community(2, 4).problem)  # a coordinator reads the model once, when it starts
        for seed in range(seeds):
            case = community(sites, slots, seed)
            problem = case.problem
            started_s = time.perf_counter()
            reserve_kw(case.load, case.pv, case.budgets)
            plan = planner.plan(problem)
            seconds.append(time.perf_counter() - started_s)
            check_plan(problem, plan)
            costs.append(plan.cost)
            gaps.append(plan.gap / (idle_cost(problem) - plan.cost))
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    return statistics.mean(seconds), costs, max(gaps), peak_gb


def time_paper(sites: int, slots: int, seeds: int) -> tuple[float, list[float]]:
    from support.paper import paper_cost

    paper_cost(community(2, 4).plain)
    cases = [community(sites, slots, seed) for seed in range(seeds)]
    started_s = time.perf_counter()
    costs = [paper_cost(case.plain, case) for case in cases]
    return (time.perf_counter() - started_s) / seeds, costs


def against_paper(sites: int, seeds: int, times: int, same_cost: bool) -> tuple[str, str, str, bool]:
    ours_s, costs, gap, _ = time_planner(sites, 24, seeds, tolerance=0)  # as `airobe plan` does
    paper_s, optima = time_paper(sites, 24, seeds)
    off = max(abs(cost - optimum) for cost, optimum in zip(costs, optima, strict=True))
    quality = f"costs differ by {off:.1g}" if same_cost else f"gap {gap:.2%}"
    return (
        f"plan, {sites} x 24",
        f"{times}x faster than the paper's MILP, " + ("same cost" if same_cost else "gap under 1%"),
        f"{paper_s / ours_s:.0f}x ({ours_s:.3f} s against {paper_s:.2f} s), {quality}",
        paper_s / ours_s >= times and (off < 1e-4 if same_cost else gap < 0.01),
    )


def in_own_process(sites: int) -> tuple[float, list[float], float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(time_planner, sites, 96, SEEDS).result()


def time_street(sites: int, exact: bool) -> tuple[float, float, float]:
    """Seconds, cost and gap with separate meters, feeders, cars and heaters. Exact is HiGHS on the LP."""
    with closing(Planner("highs" if exact else "cbc", exact, time_limit_s=1800)) as planner:
        planner.plan(street(8, 24))
        problem, started_s = street(sites, 96), time.perf_counter()
        plan = planner.plan(problem)
        seconds = time.perf_counter() - started_s
    check_plan(problem, plan)
    return seconds, plan.cost, plan.gap


def on_a_tree(plain_s: float) -> list[tuple[str, str, str, bool]]:
    (ours_s, cost, _), (highs_s, optimum, _) = time_street(200, False), time_street(200, True)
    town_s, town_cost, gap = time_street(10_000, False)
    off, share = (cost - optimum) / abs(optimum), gap / abs(town_cost)
    return [
        (
            "plan on a tree, 200 x 96",
            "faster than HiGHS on the whole LP, within 0.5% of its cost",
            f"{ours_s:.2f} s against {highs_s:.1f} s, {off:.2%} dearer",
            ours_s < highs_s and off <= 0.005,
        ),
        (
            "plan on a tree, 10,000 x 96",
            "6x the time of plain batteries, proven within 0.5% of the cost",
            f"{town_s:.1f} s, {town_s / plain_s:.1f}x, gap {share:.2%}",
            town_s <= 6 * plain_s and share <= 0.005,
        ),
    ]


def measure() -> list[tuple[str, str, str, bool]]:
    rows = [against_paper(9, 10, 4, same_cost=True), against_paper(300, 1, 100, same_cost=False)]
    village_s, _, village_gap, _ = in_own_process(1_000)
    town_s, _, town_gap, peak_gb = in_own_process(10_000)
    ratio = town_s / village_s
    return [
        *rows,
        (
            "plan, 1,000 x 96",
            "2 s",
            f"{village_s:.2f} s, gap {village_gap:.2%}",
            village_s <= 2 and village_gap < 0.01,
        ),
        (
            "plan, 10,000 x 96",
            "10 s and 2 GB; at most 12x the time of 1,000",
            f"{town_s:.1f} s, {peak_gb:.2f} GB, {ratio:.1f}x, gap {town_gap:.2%}",
            town_s <= 10 and peak_gb <= 2 and ratio <= 12 and town_gap < 0.01,
        ),
        *on_a_tree(town_s),
    ]
