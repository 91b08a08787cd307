import json

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spdnet import InputError
from spdnet.io import read_hypnogram, read_recording

POTENTIALS = dict(
    zip(
        ["FP1", "FP2", "O1", "O2", "M1", "M2"], np.random.default_rng(0).normal(0, 20, (6, 1800)), strict=True
    )
)
LOCATION = "signals/eeg/FP1_M2"


@pytest.fixture
def night(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        described = []
        for name in ("FP1_M2", "FP1_O1", "FP2_M1", "FP2_O2"):
            values = POTENTIALS[name[:3]] - POTENTIALS[name[4:]]
            file.create_dataset(f"signals/eeg/{name}", data=values, compression="gzip")
            described.append({"name": name, "path": f"signals/eeg/{name}", "fs": 10, "domain": "EEG"})
        file.attrs["description"] = json.dumps(described)
        file["hypnogram"] = [-1, 0, 1, 2, 3, 4]
    return tmp_path / "a.h5"


def test_occipital_channels_are_derived_in_volts(night):
    expected = [POTENTIALS["O2"] - POTENTIALS["M1"], POTENTIALS["O1"] - POTENTIALS["M2"]]
    assert_allclose(read_recording(night, channels=["o2_m1", "O1-M2"]).get_data() * 1e6, expected)


def test_stage_codes(night):
    assert read_hypnogram(night, recording=night).stages == ("?", "W", "N1", "N2", "N3", "REM")
    with h5py.File(night, "r+") as file:
        file["hypnogram"][0] = 5
    with pytest.raises(InputError, match="stage code 5"):
        read_hypnogram(night)


@pytest.mark.parametrize("way", ["signal", "group", "hypnogram", "soft", "storage", "virtual"])
def test_data_in_other_files_are_not_followed(night, way):
    other = night.with_name("other.h5")
    other.write_bytes(night.read_bytes())
    location = {"group": "signals", "hypnogram": "hypnogram"}.get(way, LOCATION)
    with h5py.File(night, "r+") as file:
        del file[location]
        if way == "storage":
            file.create_dataset(location, (1800,), "u1", external=[(other, 0, 1800)])
        elif way == "virtual":
            layout = h5py.VirtualLayout((1800,), "f8")
            layout[:] = h5py.VirtualSource(other, location, (1800,))
            file.create_virtual_dataset(location, layout)
        else:
            file["outside" if way == "soft" else location] = h5py.ExternalLink(other, location)
            if way == "soft":
                file[location] = h5py.SoftLink("/outside")
    with pytest.raises(InputError, match="does not follow"):
        read_recording(night)


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        ({"shape": (10**12,), "dtype": "f4", "chunks": (100,)}, "does not hold"),
        ({"data": np.ones((2, 900))}, "not a row of numbers"),
        ({"data": np.ones(900)}, "from 90 s to 180 s"),
    ],
)
def test_odd_signals_are_refused(night, dataset, message):
    with h5py.File(night, "r+") as file:
        del file[LOCATION]
        file.create_dataset(LOCATION, **dataset)
    with pytest.raises(InputError, match=message):
        read_recording(night)


def test_truncated_and_foreign_files_are_refused(night):
    night.write_bytes(night.read_bytes()[:5000])
    with pytest.raises(InputError, match="truncated"):
        read_recording(night)
    h5py.File(night, "w").close()
    with pytest.raises(InputError, match='no "description"'):
        read_recording(night)
