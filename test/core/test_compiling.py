import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numba

from compslam_ros.core import compiling
from compslam_ros.core.compiling import compile_notice, work_time_s
from compslam_ros.core.first_run import SideCompiler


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


def test_compiling_is_announced_once_and_only_when_it_happens(monkeypatch):
    monkeypatch.setattr(compiling, "_PROGRESS_PERIOD_S", 600)
    said = []
    with compile_notice(said.append):
        assert not said
        compile_nested_kernels()
    assert len(said) == 1 and "Compiling" in said[0]
    monkeypatch.setattr(compiling, "_PROGRESS_PERIOD_S", 0)
    with compile_notice(said.append):
        compile_nested_kernels()
    assert said[1:3] == [said[0], "Functions compiled so far: 1"]


def test_another_process_warms_a_package_up_and_is_ended_with_the_block(tmp_path, monkeypatch):
    mark = tmp_path / "pid"
    source = f"import os, time\ndef warm_up():\n    os.symlink(str(os.getpid()), {str(mark)!r})\n    time.sleep(600)\n"
    (tmp_path / "slow_package.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    with closing(SideCompiler("slow_package")) as compiler:
        compiler.start()
        deadline_s = time.monotonic() + 60
        while not mark.is_symlink() and time.monotonic() < deadline_s:
            time.sleep(0.01)
        assert Path("/proc", mark.readlink()).exists()
    assert not Path("/proc", mark.readlink()).exists()
