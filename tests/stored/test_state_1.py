"""A state file of format 1. It had two calls, between which one of two vehicles left."""

import json
import shutil
from pathlib import Path

import pandas as pd
from served import Kept

FOLDER = Path(__file__).parent


def test_a_stored_state_file_still_has_all_that_it_was_told(tmp_path):
    shutil.copy(FOLDER / "state-1" / "site.db", tmp_path)
    service = Kept(FOLDER / "format-5" / "gradient-campus", tmp_path / "site.db")
    file, call = service.file, json.loads((FOLDER / "state-1" / "last-call.json").read_bytes())
    assert file.series("load").values.tolist() == [100, 110, 120]
    assert file.series("drawn").values.tolist() == [0, 2.5]
    ((arrival_us, departure_us, energy_kwh, *_),) = file.stays_of([file.hash_of("bob")]).popitem()[
        1
    ]
    assert (departure_us - arrival_us, energy_kwh) == (15 * 60e6, 1)

    later = pd.Timestamp(call["time"]) + pd.Timedelta("30s")
    answer = service(later, call["vehicles"], format="ocpp16")
    assert answer["kw"] == {"A": 6.6} and answer["send"] == []  # its charger has that profile
    assert file.calls()[-1].given_peaks_kw == (0, 150, 140, 130)
