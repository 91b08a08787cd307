import contextlib
import json
import random
from collections import Counter
from datetime import datetime

import pytest

from spdnet import InputError
from spdnet.io import read_hypnogram

NIGHT = ("W", "W", "N1", "N3", "REM")


def event(concept, start, duration, more="<EventType>Stages|Stages</EventType>"):
    return (
        f"<ScoredEvent>{more}<EventConcept>{concept}</EventConcept>"
        f"<Start>{start}</Start><Duration>{duration}</Duration></ScoredEvent>"
    )


def nsrr(clock="00.00.00 00.00.00"):
    return (
        '<?xml version="1.0" encoding="UTF-8"?><PSGAnnotation><EpochLength>30</EpochLength><ScoredEvents>'
        + event("Recording Start Time", 0, 150, f"<ClockTime>{clock}</ClockTime>")
        + event("Hypopnea|Hypopnea", 31.5, 12, "")
        + event("Wake|0", 0, 60.0)
        + event("Stage 1 sleep|1", 60, 30)
        + event("Stage 4 sleep|4", 90, 30)
        + event("REM sleep|5", 120, 30)
        + "</ScoredEvents></PSGAnnotation>"
    )


def profusion(seconds=30):
    stages = "".join(f"<SleepStage>{code}</SleepStage>" for code in (0, 0, 1, 4, 5))
    length = f"<EpochLength>{seconds}</EpochLength>"
    return f"<CMPStudyConfig>{length}<SleepStages>{stages}</SleepStages></CMPStudyConfig>"


FORMS = [
    ("a.txt", "W\nwake\nn1\nS4\nR\n"),
    ("a.txt", "Night of Zoé\n\nStage\nW\nW\n\n1\n4\nR\n"),
    ("a.txt", "W W N1 N3 REM"),
    ("a.txt", "# Codes: 0 = Wake, 1 = REM, 2 = Stage 1, 5 = Stage 4\n0\n0\n2\n5.0e+00\n1\n"),
    ("a.txt", "+0.0\tSleep stage W\n+12.5\tLights off\n+60.0\tSleep stage 1\n+90\tStage 3\n+120\tStage R\n"),
    ("a.csv", "1,W\n2,W\n3,N1\n4,N3\n5,REM\n"),
    ("a.csv", "0,0;60,0;W\n60,0;30,0;N1\n90,0;30,0;N3\n120,0;30,0;REM\n"),
    ("a.CSV", "Sleep stages, night 1\nSTAGE;Onset (min);End (min)\nW;0;1\n;;\nN1;1;1,5\nN3;1,5;2\nR;2;2,5\n"),
    ("a.csv", "onset,duration,predicted,p_W\n0,30,W,1\n30,30,W,1\n60,30,N1,0\n90,30,N3,0\n120,30,REM,0\n"),
    ("a.json", "[0, 0, 1, 3, 4]"),
    ("a.xml", nsrr()),
    ("a.xml", profusion()),
]


@pytest.fixture
def read(tmp_path):
    def read(text, name="a.csv", encoding="utf-8", **options):
        (tmp_path / name).write_text(text, encoding=encoding)
        return read_hypnogram(tmp_path / name, **options)

    return read


@pytest.mark.parametrize(
    ("name", "counts", "note"),
    [
        ("brux1.txt", (106, 91, 482, 167, 179, 6), "MCAP-A1"),
        ("data_full_6hrs_100Hz_hypno_30s.txt", (43, 22, 318, 182, 155, 0), "of its header"),
        ("dodh_095d6e40-5f19-55b6-a0ec-6e0ad3793da0.json", (112, 525, 438, 98, 19, 0), "of Dreem"),
        ("sub-02_hypno_30s.txt", (36, 9, 31, 22, 0, 0), ""),
        ("sub-1_task-Sleep_acq-psg_events.tsv", (200, 57, 398, 172, 87, 1), "of BOAS"),
        ("sub-1_task-Sleep_acq-psg_events.json", (200, 57, 398, 172, 87, 1), "sidecar"),
    ],
)
def test_real_scorings(shared_data, name, counts, note):
    hypnogram = read_hypnogram(shared_data / "hypnograms" / name)
    found = Counter(hypnogram.stages)
    assert tuple(found[stage] for stage in ("W", "N1", "N2", "N3", "REM", "?")) == counts
    assert note in " ".join(hypnogram.notes)


@pytest.mark.parametrize(("name", "last_onset"), [("ST7011JP", 31500), ("ST7022JM", 27720)])
def test_text_and_edf_agree_up_to_the_last_onset(shared_data, name, last_onset):
    text = read_hypnogram(shared_data / "hypnograms" / f"{name}-Hypnogram_annotations.txt")
    edf = read_hypnogram(shared_data / "hypnograms" / f"{name}-Hypnogram.edf")
    assert (text.onset, text.stages) == (edf.onset, edf.stages[: last_onset // 30 + 1])


@pytest.mark.parametrize("suffix", ["tsv", "json"])
def test_bids_and_edf_agree(shared_data, suffix):
    bids = read_hypnogram(shared_data / f"hypnograms/sub-cassette00_ses-night1_task-sleep_events.{suffix}")
    edf = read_hypnogram(shared_data / "sleep-edf/SC4001EC-Hypnogram.edf")
    assert (bids.onset, bids.stages) == (edf.onset, edf.stages)


def test_a_real_scoring_that_starts_six_minutes_late(shared_data, write_edf):
    recording = write_edf(start=datetime(2010, 1, 28, 22, 12, 17), seconds=900)
    assert read_hypnogram(shared_data / "hypnograms/brux1.txt", recording=recording).onset == 360


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(("name", "text"), FORMS)
def test_every_form_gives_the_same_night(read, name, text, encoding):
    hypnogram = read(text, name, encoding)
    assert (hypnogram.onset, hypnogram.stages) == (0, NIGHT)


@pytest.mark.parametrize(
    ("coding", "stages"),
    [
        ("AASM", ("N1", "REM")),
        ("rk", ("N1", "N3")),
        ("1=REM 4=N3", ("REM", "N3")),
        ({1: "R", 4: "?"}, ("REM", "?")),
    ],
)
def test_the_coding_decides_and_is_reported(read, coding, stages):
    hypnogram = read("1\n4\n", coding=coding)
    assert hypnogram.stages == stages
    assert f"4={stages[1]}" in hypnogram.notes[0]


def test_a_sidecar_states_the_coding(read, tmp_path):
    levels = {"1": "Rapid Eye Movement sleep", "2": "NREM Stage 1 (light sleep)"}
    (tmp_path / "a.json").write_text(json.dumps({"stage": {"Levels": levels}}))
    assert read("onset\tduration\tstage\n0\t30\t2\n30\t30\t1\n", "a.tsv").stages == ("N1", "REM")


@pytest.mark.parametrize(
    ("text", "onset"),
    [
        ("time,stage\n00:00:00,W\n00:00:30,N1\n00:01:00,N2\n00:01:30,R\n", 360),
        ("time,stage\n11:59:00 PM,W\n11:59:30 PM,N1\n12:00:00 AM,N2\n12:00:30 AM,R\n", 300),
        ("23.59.30;W\n0.00.00;N1\n0.00.30;N2\n0.01.00;R\n", 330),
        ("time,stage\n2020-01-02T00:00:00,W\n2020-01-02T00:00:30,N1\n", 360),
        ("elapsed,stage\n00:01:00,W\n00:01:30,N1\n", 60),
        ("time,stage\n00:05:00,W\n00:05:30,N1\n", 300),
        ("time,stage\n" + "".join(f"00:{n // 2:02}:{n % 2 * 30:02},W\n" for n in range(16)), 0),
        ("time,stage\n2 Jan 2020 00:01:00,W\n", 420),
        ("# Start time: 00:00:00\nW\nN1\n", 360),
        ("epoch,stage\n13,W\n14,N1\n", 360),
        (nsrr("01.01.85 00.00.00"), 0),
        (nsrr("00.00.00 23.55.00"), 60),
    ],
)
def test_alignment_with_a_recording_that_starts_at_23_54(read, write_edf, text, onset):
    recording = write_edf(start=datetime(2020, 1, 1, 23, 54), seconds=480)
    assert read(text, recording=recording).onset == onset


def test_mismatches_with_the_recording(read, write_edf):
    recording = write_edf(start=datetime(2020, 1, 1, 23, 54), seconds=600)
    assert "5 minutes of signal lie outside" in read("W\n" * 10, recording=recording).notes[-1]
    assert "left out: 3" in read("W\n" * 23, recording=recording).notes[-1]
    with pytest.raises(InputError, match="one for each 5 s"):
        read("W\n" * 120, recording=recording)
    with pytest.raises(InputError, match='"clock" or "elapsed"'):
        read("time,stage\n00:00:00,W\n00:00:30,N1\n", recording=recording)


@pytest.mark.parametrize(
    ("text", "coding", "message"),
    [
        ("0\n1\n4\n", None, "differs between corpora"),
        ("0\n5\n", "aasm", "code 5, which does not fit"),
        ("0\n", "asm", 'Did you mean "aasm"'),
        ("0\n", "0=W 0=N1", "each code one stage"),
        ("# 0: Wake, 4: REM\n0\n4\n", "rk", "4 is REM by the coding of its header"),
        ("Wkae\nN1\n", None, 'unknown stage "Wkae"'),
        ("W\nN5\n", None, 'unknown stage "N5"'),
        ("0\tW\n60\tDeep\n120\tR\n", None, 'unknown stage "Deep"'),
        ("onset,duration,trial_type\n0,60,Wkae\n60,30,N1\n", None, 'unknown stage "Wkae"'),
        ("0,W\n20,N1\n40,N2\n", None, "30 s epochs"),
        ("# 1 value per 20 seconds\nW\n", None, "epochs of 20 s"),
        ("12:59:30,W\n01:00:00,N1\n", None, "24-hour clock"),
        ("onset,stage\n0,W\n1e12,W\n", None, "366 days"),
        ("epoch,stage_a,stage_b\n1,W,W\n", None, "several columns"),
        (profusion(20), None, "epochs of 20 s"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', None, "DTD"),
        ('<!DOCTYPE a SYSTEM "absent.dtd"><a/>', None, "DTD"),
        pytest.param("<a>" * 100, None, "32 levels", id="deep"),
        pytest.param("\n" * 2_000_001, None, "2,000,000 lines", id="long"),
        ("", None, "no sleep stages"),
    ],
)
def test_refusals(read, text, coding, message):
    with pytest.raises(InputError, match=message):
        read(text, coding=coding)


@pytest.mark.parametrize(("name", "text"), FORMS)
def test_damage_gives_stages_or_a_refusal(read, write_edf, name, text):
    recording, draw = write_edf(seconds=150), random.Random(0)
    pieces = [
        *'\n\t ,;:."#-<>[]{}0159W²',
        "1e99",
        "nan",
        "23:59:30",
        "9999-99-99 ",
        "epoch",
        "onset",
        "end",
        "",
    ]
    for _ in range(120):
        damaged = text
        for _ in range(draw.randint(1, 4)):
            at = draw.randrange(len(damaged) + 1)
            damaged = damaged[:at] + draw.choice(pieces) + damaged[at + draw.randrange(4) :]
        with contextlib.suppress(InputError):
            stages = read(damaged, name, recording=recording, coding=draw.choice([None, "rk"])).stages
            assert set() < set(stages) <= {"W", "N1", "N2", "N3", "REM", "?"}
