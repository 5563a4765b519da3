from concurrent.futures import ThreadPoolExecutor

import pytest

from gpuwm.execution.machine import Machine
from gpuwm.execution.queues import QueueLimits, in_background
from gpuwm.execution.ray_pool import task_size


def test_every_gpu_gets_workers():
    assert {each.device for each in Machine("cuda", cores=4, gpus=8).allocations(100)} == set(range(8))


@pytest.mark.parametrize(("is_exclusive", "processes"), [(False, 8), (True, 2)])
def test_a_few_processes_for_each_gpu_use_all_cores(is_exclusive, processes):
    allocations = Machine("cuda", cores=32, gpus=2, is_exclusive=is_exclusive).allocations(100)
    assert len(allocations) == processes and sum(each.streams for each in allocations) == 32


@pytest.mark.parametrize("cores", [0, 1, 3, 6, 7, 64])
def test_a_ray_task_fits_the_nodes_that_have_gpus(cores):
    allocation, needs = task_size("auto", [{"CPU": 8}, {"CPU": cores, "GPU": 1}])
    tasks = allocation.neighbours
    assert tasks * needs.get("CPU", 0) <= cores and 0.99 < tasks * needs["GPU"] <= 1
    assert task_size("native", [{"CPU": cores, "GPU": 1}])[1] == {"CPU": 1}


@pytest.mark.parametrize(("size", "most_ahead"), [(1, 2 * (8 + 1)), (40, 4)])
def test_a_queue_keeps_order_and_its_bounds(size, most_ahead):
    drawn = []
    entries = (drawn.append(number) or number for number in range(100))
    with ThreadPoolExecutor(4) as threads:
        for due, got in enumerate(in_background(threads, list, entries, lambda _: size, QueueLimits(2, 1000, 8, 100))):
            assert got == due and len(drawn) - due <= most_ahead
    assert due == 99
