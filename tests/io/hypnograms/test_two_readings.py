"""Exports of scoring programs, and files that can be read in two ways."""

from datetime import UTC, datetime

import mne
import pytest

from spdnet import InputError
from spdnet.io import read_hypnogram

NIGHT = ("W", "W", "N1", "N2", "N2", "N2", "REM", "REM")
BOUTS = (("W", 0, 60), ("N1", 60, 90), ("N2", 90, 180), ("REM", 180, 240))


@pytest.fixture
def read(tmp_path, write_edf):
    def read(text, name="a.txt", seconds=240, **options):
        (tmp_path / name).write_text(text)
        return read_hypnogram(tmp_path / name, recording=write_edf(seconds=seconds), **options)

    return read


def clock(seconds):
    return f"23:{seconds // 60:02}:{seconds % 60:02}"


def bouts(row):
    return "".join(row.format(*bout, bout[2] - bout[1], *map(clock, bout[1:])) + "\n" for bout in BOUTS)


def epochs(row):
    return "".join(row.format(stage, 30 * at + 30, clock(30 * at)) + "\n" for at, stage in enumerate(NIGHT))


PHILIPS = (
    '<PatientStudy xmlns="x"><Session><RecordingStart>2020-01-01T23:00:00</RecordingStart><Duration>240'
    '</Duration></Session><MachineStaging><Stage Type="REM" Start="0"/></MachineStaging><UserStaging><Neuro>'
    + bouts('<Stage Type="{0}" Start="{1}"/>').replace('"N', '"NonREM')
    + "</Neuro></UserStaging></PatientStudy>"
)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("visbrain.txt", "*Duration_sec\t240.0\n*Datafile\ta.edf\n" + bouts("{0}\t{2}.0")),
        ("ends.csv", "stage,end\n" + bouts("{0},{2}")),
        ("each_end.csv", "stage,end\n" + epochs("{0},{1}")),
        ("lengths.csv", "stage,duration\n" + bouts("{0},{3}")),
        (
            "domino.txt",
            "Signal ID: SchlafProfil\nUnit: \nEvents list: N1,N2,REM,Wake\nRate: 30 s\n\n"
            + epochs("{2},000; {0}"),
        ),
        (
            "nox.csv",
            "Start Time,End Time,Event,Duration\n[],[],[],[s]\n"
            + bouts("01/01/2020 {4},01/01/2020 {5},{0},{3}"),
        ),
        ("philips.rml", PHILIPS),
        ("luna.annot", "class\tinstance\tchannel\tstart\tstop\tmeta\n" + bouts("{0}\t.\t.\t{1}\t+{3}\t.")),
        ("bare.annot", bouts("{0}\t.\t.\t{4}\t{5}\t.")),
        (
            "stages.csv",
            "Start Time,Duration (seconds),Event\n"
            + epochs("{2},0.000, {0}")
            + "23:03:40,12,Note, in parts\n",
        ),
        (
            "lasting.csv",
            "Start Time,Duration,Event\n"
            + epochs("{2},30.000,{0}")
            + "23:03:40,0,Note\n23:03:30,30,Artifact\n",
        ),
        ("flags.txt", "0 0\n0 1\n1 0\n2 0\n2 1\n2 0\n5 0\n5 0\n"),
        ("remark.txt", "# t, stage\n" + bouts("{1},{0}") + "210,REM\n"),
        ("numpy.txt", "# stage end\n" + bouts("{0} {2}")),
    ],
)
def test_exports_give_the_same_night(read, name, text):
    hypnogram = read(text, name, coding="rk")
    assert (hypnogram.onset, hypnogram.stages) == (0, NIGHT)


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("a.txt", "No Stage"),
        ("a.txt", "UnknownStage"),
        ("a.eannot", "L"),
        ("a.txt", "A"),
        ("a.txt", "#VALUE!"),
        ("a.txt", '""'),
    ],
)
def test_unscored_first_rows_keep_their_place(read, name, first):
    assert read(f"{first}\n" * 6 + "W\nN2\n", name).stages == ("?",) * 6 + ("W", "N2")


@pytest.mark.parametrize(
    ("text", "seconds", "message"),
    [
        (bouts("{0}\t{2}"), 240, "begins, the first at 60 s, or when it ends"),
        (bouts("{2}\t{0}"), 600, "or when it ends"),
        (epochs("{1}\t{0}"), 240, "or when it ends"),
        ("time,stage\n" + bouts("{2},{0}"), 240, "or when it ends"),
        ("time,stage\n" + bouts("{5},{0}"), 240, "or when it ends"),
        ("W\t59.99\nN1\t89.99\nN2\t179.99\nR\t239.99\n", 600, "or when it ends"),
        ("stage,time\n" + bouts("{0},{2}"), 600, "or when it ends"),
        ("W\t00:01:00\nN1\t00:01:30\nN2\t00:03:00\nR\t00:04:00\n", 600, "or when it ends"),
        ("stage,duration\n" + bouts("{0},{2}") + "W,300\n", 300, "may be the ends"),
        ("stage,epochs\nW,2\nN1,1\nN2,3\nR,2\n", 240, "how long each stage lasts"),
        ("Uhrzeit,stage\n" + epochs("{2},{0}"), 240, '"Uhrzeit"'),
        (bouts("{0}\t{3}"), 240, "how long each stage lasts or, out of order, when it begins"),
        ("stage,offset\n" + bouts("{0},{2}"), 240, '"offset" .* begins, or when it ends'),
        (bouts("{1}00\t{0}"), 240, "seconds or samples"),
        ("Lights on\nW\nN2\n", 240, 'unknown stage "Lights on"'),
        ("Impedance check\n" * 2 + "W\nN2\n", 240, 'unknown stage "Impedance check"'),
        ("epoch,stage\n1,W\n5,N1\n9,N2\n20,R\n", 900, "one epoch, or until the next row"),
        ("Impedance check\n" + "W\n" * 7, 240, "only if these lines are epochs too: 1"),
        ("\n\nW\nW\n\nN1\nN1\nN1\n", 240, "epochs too: 1, 2, 5"),
        ("0,W\nonset,stage\n30,N1\n", 240, "Line 1 .* above the column names"),
        ('onset,event\n0,W\n10,"hot\n30,N1\n40,cold"\n60,N2\n', 240, "opens a quote"),
        ("A\nN1\nN2\n", 240, "artefact or awake"),
        ("W\nL\nR\n", 240, "lights on or light sleep"),
        ("W\nN2\n" * 59, 2400, "one for each 20 s, or one for each 30 s"),
        ("W\nN2\n" * 50, 2400, "task.epoch_seconds=20"),
        ("onset,duration,stage\n0,20,W\n20,40,N1\n60,20,N2\n", 240, "task.epoch_seconds=20"),
    ],
)
def test_two_readings_are_refused_and_named(read, text, seconds, message):
    with pytest.raises(InputError, match=message):
        read(text, seconds=seconds)


def test_a_stated_length_settles_it(read):
    assert len(read("W\nN2\n" * 50, seconds=2400, epoch_seconds=30).stages) == 100
    short = read("W\nN2\n" * 59, seconds=2400, epoch_seconds=20)
    assert (len(short.stages), short.epoch_seconds) == (118, 20)
    assert read(("W\n" * 4 + "N2\n" * 4) * 60, seconds=2400, epoch_seconds=20).stages == ("W", "N2") * 60
    with pytest.raises(InputError, match="one for each 5 s"):
        read("W\nN2\n" * 240, seconds=2400, epoch_seconds=20)


@pytest.fixture
def raw():
    raw = mne.io.RawArray([[0.0] * 6000], mne.create_info(["C3"], 10, "eeg"), verbose="error")
    return raw.set_meas_date(datetime(2020, 1, 1, 23, tzinfo=UTC))


@pytest.mark.parametrize("suffix", ["txt", "csv"])
@pytest.mark.parametrize("origin", [None, datetime(2020, 1, 1, 23, 5, 0, 500_000, tzinfo=UTC)])
def test_mne_annotations_lie_where_mne_puts_them(raw, tmp_path, suffix, origin):
    annotations = mne.Annotations([30, 90], [60, 120], ["Sleep stage W", "Sleep stage 2"], origin)
    annotations.save(tmp_path / f"a.{suffix}")
    raw.set_annotations(annotations).save(tmp_path / "a_raw.fif", verbose="error")
    hypnogram = read_hypnogram(tmp_path / f"a.{suffix}", recording=tmp_path / "a_raw.fif")
    assert (hypnogram.onset, len(hypnogram.stages)) == (pytest.approx(raw.annotations.onset[0]), 6)


@pytest.mark.parametrize(("start", "onset", "wake"), [(10, 20, 3), (100.5, 19.5, 0), (30, 0, 3)])
def test_a_raw_that_is_cropped_within_an_epoch(raw, tmp_path, start, onset, wake):
    raw.set_annotations(mne.Annotations([0, 120], [120, 480], ["Sleep stage W", "Sleep stage 2"]))
    raw.crop(start, 590).save(path := tmp_path / "a_raw.fif", verbose="error")
    hypnogram = read_hypnogram(path, recording=path)
    assert (hypnogram.onset, hypnogram.stages) == (pytest.approx(onset), ("W",) * wake + ("N2",) * 15)
