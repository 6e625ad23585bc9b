import json
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cosim.results.journal import JournalReader, JournalWriter, create_journal
from federates.transport.frames import FrameError, decode, encode

FIELDS = st.dictionaries(st.text(max_size=8), st.lists(st.floats(), max_size=6), max_size=4)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=3),
    max_leaves=5,
)


def by_hand(header, payload=b""):
    text = json.dumps(header).encode()
    return struct.pack("<I", len(text)) + text + payload


@given(st.integers(-1, 10**9), FIELDS, st.none() | st.text(max_size=16))
def test_a_frame_comes_back_bit_for_bit(step, fields, case):
    frame = decode(encode(step, fields, case, {"names": list(fields)}))
    assert (frame.step, frame.case, frame.note) == (step, case, {"names": list(fields)})
    assert [(name, values.tobytes()) for name, values in frame.fields.items()] == [
        (name, struct.pack(f"<{len(values)}d", *values)) for name, values in fields.items()
    ]


def test_the_documented_layout_needs_no_padding_and_may_carry_more_keys():
    frame = decode(by_hand({"step": 4, "fields": {"b": 2, "a": 1}, "later": 1}, struct.pack("<3d", 1, 2, 3)))
    assert (frame.step, frame.fields["b"].tolist(), frame.fields["a"].tolist()) == (4, [1, 2], [3])


@given(FIELDS, st.data())
def test_a_frame_that_is_cut_short_or_runs_on_is_refused(fields, data):
    whole = encode(0, fields)
    with pytest.raises(FrameError):
        decode(whole[: data.draw(st.integers(0, len(whole) - 1))])
    with pytest.raises(FrameError):
        decode(whole + data.draw(st.binary(min_size=1, max_size=24)))


@given(
    st.binary(max_size=64)
    | st.builds(by_hand, JSON, st.binary(max_size=16))
    | st.builds(
        by_hand,
        st.fixed_dictionaries(
            {"step": st.just(0) | JSON, "fields": st.dictionaries(st.text(max_size=2), st.integers(-2, 3) | JSON)},
            optional={"case": JSON, "note": JSON},
        ),
        st.integers(0, 3).map(lambda count: bytes(8 * count)),
    )
)
def test_anything_else_is_refused_or_wholly_accounted_for(data):
    with suppress(FrameError):
        frame = decode(data)
        assert type(frame.step) is int and isinstance(frame.note, dict)
        payload = data[4 + struct.unpack_from("<I", data)[0] :]
        assert b"".join(values.tobytes() for values in frame.fields.values()) == payload


@pytest.mark.parametrize("values", [[1.0], [1.0, 2.0, 3.0], [1.0, np.nan], [np.inf, 0.0], None])
def test_setpoints_must_be_all_there_and_finite(values):
    with pytest.raises(FrameError, match="p_set_kw"):
        decode(encode(0, {} if values is None else {"p_set_kw": values})).numbers("p_set_kw", 2)


@given(kept=st.integers(0, 5 * 24), zeros=st.integers(0, 60))
def test_a_journal_cut_anywhere_keeps_its_whole_records_and_carries_on(tmp_path_factory, kept, zeros):
    def append(steps):
        writer = JournalWriter(path)
        for step in steps:
            writer.append({"x": [step, -1]})
        writer.close()

    path = tmp_path_factory.getbasetemp() / "journal"
    create_journal(path, {"x": ("<f8", (2,))})
    start = path.stat().st_size
    append(range(5))
    path.write_bytes(path.read_bytes()[: start + kept] + bytes(zeros))
    steps = JournalReader(path).steps
    assert kept // 24 <= steps <= (kept + 7) // 24  # the count's high bytes are zeros anyway
    append(range(steps, 6))
    assert [row["x"].tolist() for row in JournalReader(path).rows(0, 6)] == [[step, -1] for step in range(6)]
