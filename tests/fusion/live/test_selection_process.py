import asyncio
import os
import time
from functools import partial
from types import SimpleNamespace

import pytest

from fusion.live.selection_process import SelectionFailed, SelectionProcess
from fusion.settings import Fusion


def test_a_process_that_hangs_or_dies_is_replaced():
    process = SelectionProcess(Fusion(budget=1))

    def solve(patience, *call):
        return asyncio.run(process.solve(SimpleNamespace(solve=partial(*call), patience=patience)))

    try:
        with pytest.raises(SelectionFailed, match="gave no answer"):
            solve(0.1, time.sleep, 600)
        with pytest.raises(SelectionFailed, match="died"):
            solve(180, os._exit, 1)
        assert solve(180, abs, -7) == 7
    finally:
        process.close()
