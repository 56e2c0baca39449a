import time
from concurrent.futures import ThreadPoolExecutor

import numba

from compslam_ros.core.compiling import compile_notice, work_time_s


def compile_nested_kernels():
    inner = numba.njit(lambda x: x + 1)
    assert numba.njit(lambda x: 2 * inner(x))(1) == 4


def test_compiling_is_not_counted_as_work():
    compile_nested_kernels()  # The first also loads numba's tables.
    cpu_s, work_s = time.thread_time(), work_time_s()
    compile_nested_kernels()
    assert 0 <= work_time_s() - work_s < 0.5 * (time.thread_time() - cpu_s)


def test_another_thread_s_compiling_takes_nothing_off():
    work_s = work_time_s()
    with ThreadPoolExecutor() as pool:
        pool.submit(compile_nested_kernels).result()
    assert work_time_s() >= work_s


def test_compiling_is_announced_once_and_only_when_it_happens():
    said = []
    with compile_notice(said.append):
        assert not said
        compile_nested_kernels()
    assert len(said) == 1 and "Compiling" in said[0]
