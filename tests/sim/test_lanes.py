"""The kernel's vector operations, on a processor with other instructions than this one's."""

import os
import subprocess
import sys

import pytest

EVERY_MASK = """
import numba, numpy as np
from evcs_torch.sim._kernel import _lanes as lanes

@numba.njit
def pack_rows(values, masks, packed):
    for row in range(len(masks)):
        kept = lanes.load(masks[row], 0) > 0
        lanes.store(packed[row], 0, lanes.pack(lanes.load(values, 0), kept))

values = np.arange(1, 17, dtype=np.int32)
masks = (np.arange(2**16)[:, None] >> np.arange(16) & 1).astype(np.int32)
packed = np.full_like(masks, -1)
pack_rows(values, masks, packed)
expected = np.take_along_axis(values * masks, np.argsort(-masks, kind="stable"), 1)
assert (packed == expected).all()
print("vector.compress" in pack_rows.inspect_llvm(pack_rows.signatures[0]))
"""


@pytest.mark.parametrize("processor", [{}, {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}])
def test_packing_is_right_for_every_mask_and_left_to_llvm_only_with_avx512(processor):
    command = [sys.executable, "-c", EVERY_MASK]
    uses_intrinsic = subprocess.check_output(command, env=os.environ | processor, text=True)
    assert uses_intrinsic.strip() == "False" or not processor
