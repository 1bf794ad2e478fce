"""The policy, by hand. Memory is in small numbers."""

from unbraid.runtime.scheduler import Demand, Resume, Scheduler, Start

STEPS, LANES = (0, 0), (1, 0)


def started(memory, demands, workers):
    scheduler = Scheduler(memory)
    scheduler.add(0, STEPS, demands)
    scheduler.wait(0, 1, STEPS)
    for number in range(1, workers):
        scheduler.wait(number, 1)
    return scheduler, scheduler.orders()


def test_tasks_are_admitted_while_their_memory_fits_and_one_always_is():
    scheduler, orders = started(3 + 2 * 10, [Demand(10)] * 3, workers=3)
    assert orders == [Start(0, (STEPS, 0)), Start(1, (STEPS, 1))]
    scheduler.finish(1, "result", True)
    scheduler.wait(1, 1)
    assert scheduler.orders() == [Start(1, (STEPS, 2))]
    assert started(5, [Demand(10)] * 3, workers=3)[1] == [Start(0, (STEPS, 0))]


def test_memory_that_a_worker_keeps_is_counted():
    scheduler, _ = started(3 + 2 * 10, [Demand(10)] * 3, workers=3)
    scheduler.finish(1, "result", True)
    scheduler.wait(1, 2)
    assert scheduler.orders() == []


def test_a_task_that_nothing_waits_for_goes_last():
    assert started(100, [Demand(is_urgent=False), Demand()], workers=1)[1] == [Start(0, (STEPS, 1))]


def test_a_waiting_worker_runs_its_own_tasks_and_no_stranger():
    scheduler, _ = started(100, [Demand()] * 3, workers=2)
    scheduler.add(1, LANES, [Demand()] * 2)
    scheduler.wait(1, 1, LANES, 0)
    assert scheduler.orders() == [Start(1, (LANES, 0))]
    scheduler.finish(1, None, True)
    scheduler.wait(1, 1, LANES, 0)
    assert scheduler.orders() == [Resume(1, 0, None)]

    scheduler.wait(2, 1)
    scheduler.wait(3, 1)
    assert scheduler.orders() == [Start(2, (STEPS, 2)), Start(3, (LANES, 1))]
    scheduler.add(0, (0, 1), [Demand()])
    scheduler.wait(1, 1, LANES, 1)
    assert scheduler.orders() == []
    scheduler.finish(3, "lane", True)
    assert scheduler.orders() == [Resume(1, 1, "lane")]
