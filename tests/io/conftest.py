from datetime import datetime

import edfio
import numpy as np
import pytest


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
