"""Files as instruments and laboratories write them give the clean file's table."""

import numpy as np
import pytest

from tests.tables.test_real_files import BODY, FRAME, SPACED, assert_clean, interrupted, note_on
from tests.tables.test_table import read

HEADER = "area,age,rent\n"


def line(values, label=None, digits=2):
    return ",".join([*[label] * (label is not None), *(f"{v:.{digits}f}" for v in values)]) + "\n"


def in_lots(label, statistic):
    rows = [f"s{i},{row}" for i, row in enumerate(BODY.splitlines(keepends=True))]
    lots = [
        [*rows[i : i + 10], line(statistic(FRAME[i : i + 10]), label)] for i in range(0, 40, 10)
    ]
    return (
        f"sample,{HEADER}" + "".join(map("".join, lots)) + line(statistic(FRAME), f"All: {label}")
    )


SUMMARIZED = {
    "after_a_gap": (
        f"{HEADER}{BODY},,\n{line(FRAME.min())}{line(FRAME.max())}{line(FRAME.std())}",
        3,
    ),
    "a_bare_mean": (HEADER + BODY + line(FRAME.mean()), 1),
    "a_bare_sum": (HEADER + BODY + line(FRAME.sum(), digits=0), 1),
    "means_of_lots": (in_lots("Mean of the lot", lambda rows: rows.mean()), 5),
    "in_any_language": (in_lots("Zwischensumme", lambda rows: rows.sum()), 5),
    "subtotals": (in_lots("Subtotal", lambda rows: rows.sum()), 5),
}
SETTINGS = "".join(f"gain {i},{i / 7:.2f}\n" for i in range(500))
PLAIN = {
    "settings": f"[Header]\n{SETTINGS}[Data]\n{HEADER}{BODY}",
    "padded_settings": SETTINGS.replace("\n", ",\n") + HEADER + BODY,
    "settings_in_another_syntax": SETTINGS.replace(",", " = ") + HEADER + BODY,
    "sections_and_units": f"Flat,Flat,Lease\n{HEADER}m2,years,EUR\n{BODY}",
    "sections": f"Flat,Flat,Lease\n{HEADER}{BODY}",
    "numbered": f"1,2,3\n{HEADER}{BODY}",
    "remarks": interrupted(HEADER + BODY, "10:07:31,zero point set again\n"),
    "remarks_between_blanks": interrupted(f"area age rent\n{SPACED}", "the door was opened\n"),
    "full_width": HEADER + BODY.translate(str.maketrans("0123456789", "０１２３４５６７８９")),
    "periods": HEADER + BODY.replace(",", ".,"),
    "two_comments": f"#area age rent\n#sqm years rupees\n{SPACED}",
    "two_comments_with_commas": f"#{HEADER}#sqm,years,rupees\n{BODY}",
    "a_title_and_two_comments": f"#Flats in town\n#area age rent\n#m2 years EUR\n{SPACED}",
}


@pytest.mark.parametrize("name", PLAIN)
def test_the_block_and_its_header_are_found(name):
    table = read(PLAIN[name])
    assert_clean(table)
    assert [*table.features, table.target] == list(FRAME)


@pytest.mark.parametrize("name", SUMMARIZED)
def test_summary_rows_are_left_out_and_named(name):
    text, count = SUMMARIZED[name]
    assert_clean(table := read(text))
    assert any(note.startswith(f"{count} row(s) that summarize") for note in table.notes)


def test_rows_that_only_look_like_summaries_are_kept():
    draws = np.random.default_rng(0).integers(0, 3, (200, 3))
    grades = ["Average" if i % 7 == 0 else "Good" for i in range(200)]
    rows = [line(row, grade, 0) for row, grade in zip(draws, grades, strict=True)]
    assert len(read("grade,a,b,y\n" + "".join(rows) + "Good,1,1,1\n").x) == 201


def test_two_comments_that_may_both_be_names_are_settled_by_a_flag():
    text = f"#area age rent\n#sqm annos rupees\n{SPACED}"
    assert any("pass --header" in note for note in read(text).notes)
    assert_clean(table := read(text, header=True))
    assert table.target == "rent"


def test_a_group_may_be_named_in_its_first_row_only_and_be_called_na():
    names = ["EU", "NA", "AS", "SA", "AF"]
    rows = [f"{names[i // 8] * (i % 8 == 0)},{row}" for i, row in enumerate(BODY.splitlines(True))]
    assert_clean(table := read(f"region,{HEADER}" + "".join(rows), group="region"))
    assert table.groups == [name.lower() for name in names for _ in range(8)]


def test_a_target_of_few_whole_values_is_noted():
    table = read(FRAME.assign(rent=FRAME["age"] % 4).to_csv(index=False))
    assert "4 whole values are taken as continuous" in note_on(table, "rent")
