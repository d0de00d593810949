import pytest

from jaxmig import InputError, tables


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            ["EU =6000000 from 2030", "CAN −25% @2035"],
            "the EU has 6,000,000 places from 2030, and CAN has 25% fewer places from 2035",
        ),
        ("EU+ +5e4", "EU+ has 50,000 more places"),
        ("Guinea-Bissau =12.5%", "Guinea-Bissau has 12.5% as many places"),
        (["A closed", "B =inf", "C -1"], "A is closed, B has no quota, and C has 1 fewer place"),
        ("all -5%", "all destinations together have 5% fewer places"),
        ("MEX->USA -1,500", "moves from MEX to the USA have 1,500 fewer places"),
        ("all>CAN closed", "moves from anywhere to CAN are barred"),
    ],
)
def test_changes_are_put_into_words(changes, words):
    assert tables.what_if_question(changes) == f"What if {words}?"


def test_numbers_are_in_the_units_of_the_quotas_and_nonsense_is_refused():
    question = tables.what_if_question(["A =8.5", "B -10%"], units="millions of persons")
    assert question == "What if A has 8.5 million places, and B has 10% fewer places?"
    with pytest.raises(InputError, match="Cannot read the change"):
        tables.what_if_question("USA fewer")
