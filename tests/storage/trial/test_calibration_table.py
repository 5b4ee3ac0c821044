import numpy as np
import pytest
from field_signals import RATE, advanced, estimate_samples, leads, line, reduce_samples, snapshots

from doaflow.estimators import Calibration
from doaflow.storage import DoaflowError
from doaflow.storage.export.calibration_csv import calibration_csv
from doaflow.storage.files.errors import Fault
from doaflow.storage.trial.calibration import read_calibration
from doaflow.tasks.reduce.calibration import Fitted, recalibrated
from doaflow.tasks.reduce.health import ChannelState


def read(text):
    return read_calibration(text.encode())


def test_a_table_of_gains_and_phases_keeps_its_place_in_the_keys():
    dumped = read("gain,phase,delay\n1,0,0\n2,5,0").model_dump(mode="json")
    assert dumped == {"gains": [1, 2], "phases": [0, 5], "ids": None}


def test_a_written_table_reads_back_in_any_order_of_rows():
    rng = np.random.default_rng(0)
    given = Calibration(
        rng.normal(size=(2, 3, 2, 2)) @ [1, 1j],
        frequencies=[1e9, 1.0001e9],
        azimuths=[0, 90, 200],
        delay=[1e-9, 2e-9],
        shift=rng.normal(size=(2, 3)),
        uncertainty=[1, 2, 3],
    )
    header, *rows = calibration_csv(given, ["=a", "b,c"]).splitlines()
    assert rows[0].startswith("'=a,")
    table = read("\n".join([header, *rows[::-1]]))
    assert table.ids == ("b,c", "=a")
    for name in ("response", "frequencies", "azimuths", "delay", "shift", "uncertainty"):
        assert getattr(table.calibration([1, 0]), name) == pytest.approx(
            getattr(given, name), rel=1e-4
        )


def test_phases_are_interpolated_through_their_wrap():
    rows = [f"{n};{khz};0;{(170 * khz * n + 180) % 360 - 180}" for n in (0, 1) for khz in (1, 2, 3)]
    table = read("\n".join(["Mic;Frequency (kHz);Gain (dB);Phase", *rows]))
    assert table.calibration([1]).common([2500]) == pytest.approx(np.exp(1j * np.radians(425)))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("sensor,azimuth,gain\n0,0,1\n0,90,1\n1,0,1", "sensor 1 has no row for azimuth 90"),
        ("frequency,gain\n1,1\n2,1", "needs a sensor column"),
        ("sensor,frequency,dx\n0,1,0\n0,2,0.1", "line 3: dx, dy and dz must be the same"),
        ("sensor,elevation,gain,phase\n0,0,1,0\n0,9,1,0", "'elevation' is not read"),
        ("sensor,delay (samples)\n0,0\n1,1", "unknown unit"),
        ("sensor,azimuth,gain\n0,0,0\n0,90,0", "must not be zero"),
    ],
)
def test_bad_tables_say_why(text, said):
    with pytest.raises(Fault, match=said):
        read(text)


def late_sound(delays, signs=1):
    rng = np.random.default_rng(0)
    samples = advanced(rng.standard_normal(RATE), leads(line(4), 60) - np.array(delays))
    return samples * signs + 0.1 * rng.standard_normal(samples.shape)


def test_delays_are_undone_and_wrong_units_refused():
    samples = late_sound([0, 1e-4, 3e-4, 0])
    table = read("delay (µs)\n0\n100\n300\n0")
    result = estimate_samples(samples, line(4), array={"calibration": table})
    assert result["azimuth"].item() == pytest.approx(60, abs=0.1)
    for text, said in (
        ("delay\n0\n100\n300\n0", r"delay \(us\)"),
        ("dx\n0\n5\n2\n0", r"dx \(mm\)"),
    ):
        with pytest.raises(DoaflowError, match=said):
            estimate_samples(samples, line(4), array={"calibration": read(text)})


def test_a_delay_in_narrowband_snapshots_acts_at_the_centre_frequency():
    positions, phases = line(4, 0.5), np.exp(-2j * np.pi * np.array([0, 0.1, 0.3, 0]))
    samples = snapshots(np.random.default_rng(0), positions, [60], noise=0.05) * phases
    keys = {
        "array": {"calibration": read("delay (ns)\n0\n1\n3\n0"), "speed": None},
        "wavelength": 1,
    }
    result = estimate_samples(samples, positions, info={"center_frequency": 1e8}, **keys)
    assert result["azimuth"].item() == pytest.approx(60, abs=0.2)
    with pytest.raises(DoaflowError, match="center_frequency"):
        estimate_samples(samples, positions, **keys)


@pytest.mark.parametrize("phase", [0, 180])
def test_a_channel_that_was_turned_round_is_not_turned_twice(phase):
    samples = late_sound([0, 0, 0, 0], [1, -1, 1, 1])
    table, archived = read(f"phase\n0\n{phase}\n0\n0"), reduce_samples(samples, line(4))
    assert archived["channel_state"].values[0, 1] == ChannelState.REVERSED
    later = recalibrated(archived, None, Fitted(table.calibration(range(4))), True)
    at_once = reduce_samples(samples, line(4), array={"calibration": table})
    assert later["factor"].values == pytest.approx(at_once["factor"].values, abs=1e-5)
    assert (later["channel_state"] == at_once["channel_state"]).all()
