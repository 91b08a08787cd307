import hashlib
import shutil
from dataclasses import replace
from unittest.mock import patch

from spdnet.datasets._signals import SignalLoader


def test_the_fingerprint_follows_content_and_not_the_path(sleep_corpus, tmp_path):
    load = SignalLoader(sleep_corpus / "SC4001E0-PSG.edf", ("Fpz-Cz", "Pz-Oz"), 100.0, 0.0, 60.0)
    copy = replace(load, path=shutil.copy(load.path, tmp_path / "other.edf"), sfreq=100)
    before = load.fingerprint()
    with patch("hashlib.file_digest", wraps=hashlib.file_digest) as reading:
        assert copy.fingerprint() == before
        changes = [{"channels": ("Pz-Oz", "Fpz-Cz")}, {"sfreq": 50}, {"start": 30}, {"stop": 90}, {}]
        assert len({replace(copy, **change).fingerprint() for change in changes}) == len(changes)
    assert reading.call_count == 1
    content = bytearray(copy.path.read_bytes())
    content[-1] ^= 1
    copy.path.write_bytes(content)
    assert copy.fingerprint() != before
