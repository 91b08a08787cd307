import struct
from datetime import datetime

import edfio
import mne
import numpy as np
import pytest
from scipy.io import savemat


@pytest.fixture
def write_edf(tmp_path):
    """Write ``signals``, each (label, rate, unit), of 3 Hz sines whose amplitude is their position."""

    def write(name="a.edf", signals=(("C3", 100, "uV"),), seconds=10, start=datetime(2020, 1, 1, 23), **more):
        edf = edfio.Edf(
            [
                edfio.EdfSignal(
                    amplitude * np.sin(2 * np.pi * 3 * np.arange(seconds * rate) / rate),
                    rate,
                    label=label,
                    physical_dimension=unit,
                    physical_range=(-10, 10),
                )
                for amplitude, (label, rate, unit) in enumerate(signals, 1)
            ],
            recording=edfio.Recording(startdate=start.date() if more.get("dated", True) else None),
            starttime=start.time(),
            annotations=[edfio.EdfAnnotation(*event) for event in more.get("annotations", ())] or None,
        )
        edf.write(tmp_path / name)
        return tmp_path / name

    return write


@pytest.fixture
def formats(tmp_path):
    """One recording in each format, by suffix: C3 and C4 at 100 Hz, an event at 1 s, and ``microvolts``."""
    values = np.random.default_rng(0).integers(-50, 50, (2, 300))
    frames = values.T.astype("<i2").tobytes()

    fixed = bytearray(b"GDF 2.10".ljust(256, b"\0"))
    struct.pack_into("<H", fixed, 184, 3)
    struct.pack_into("<qIIH", fixed, 236, 300, 1, 100, 2)
    table = bytearray(b"C3".ljust(16) + b"C4".ljust(16) + bytes(480))
    struct.pack_into("<2H8d", table, 204, 4275, 4275, *[-99, -99, 99, 99] * 2)
    struct.pack_into("<4I", table, 432, 1, 1, 3, 3)
    (tmp_path / "a.gdf").write_bytes(fixed + table + frames + struct.pack("<4BfIH", 1, 1, 0, 0, 100, 101, 7))

    (tmp_path / "a.eeg").write_bytes(frames)
    (tmp_path / "a.vhdr").write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nDataFile=a.eeg\n"
        "MarkerFile=a.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels=2\n"
        "DataPoints=300\nSamplingInterval=10000\n[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\n"
        "Ch1=C3,,1,uV\nCh2=C4,,0.001,mV\n"
    )
    (tmp_path / "a.vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n"
        "Mk1=New Segment,,1,1,0,20200101230000000000\nMk2=Stimulus,S  7,101,1,0\n"
    )

    (tmp_path / "a.fdt").write_bytes(values.T.astype("<f4").tobytes())
    eeg = {"nbchan": 2, "pnts": 300, "trials": 1, "srate": 100.0, "data": "a.fdt"}
    eeg["chanlocs"] = np.array([("C3",), ("C4",)], [("labels", object)])
    eeg["event"] = np.array([(7.0, 101.0)], [("type", object), ("latency", object)])
    savemat(tmp_path / "a.set", {"EEG": eeg})

    raw = mne.io.RawArray(values * 1e-6, mne.create_info(["C3", "C4"], 100, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([1], [0], ["7"])).save(tmp_path / "a.fif", verbose="error")
    scale = {"physical_dimension": "uV", "physical_range": (-99, 99), "digital_range": (-99, 99)}
    signals = [edfio.EdfSignal(1.0 * row, 100, label=f"C{n}", **scale) for n, row in enumerate(values, 3)]
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(1, None, "7")]).write(tmp_path / "a.edf")
    return {path.suffix[1:]: path for path in tmp_path.iterdir()} | {"microvolts": values, "struct": eeg}
