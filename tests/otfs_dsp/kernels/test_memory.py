import multiprocessing

from otfs_dsp.kernels import memory

FRAME = (3000, 64)


def test_memory_is_used_again_only_when_no_view_of_it_is_left():
    array = memory.empty(FRAME)
    address, view = array.ctypes.data, array[5:]
    del array
    other = memory.empty(FRAME)
    assert other.ctypes.data != address
    del view
    assert memory.empty(FRAME).ctypes.data == address and address % 64 == 0


def test_a_forked_process_writes_to_its_own_copy():
    array = memory.zeros(FRAME)
    child = multiprocessing.get_context("fork").Process(target=array.fill, args=[1])
    child.start()
    child.join()
    assert child.exitcode == 0 and not array.any()
