"""The shortcuts for a long file give the tokens and the text that a plain scan gives."""

from hypothesis import given, settings
from hypothesis import strategies as st

from madmatch.source import clean
from madmatch.syntax.tokenizer import Tokenizer, masked, scan

PIECES = "1 2.5 . e d x q 0x1 if int abc real at + - > = : , ( ) ' tabstring something".split()


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*PIECES, " "]), min_size=1, max_size=8), st.data())
def test_statements_of_one_mask_are_cut_as_they_are_scanned(pieces, data):
    tokenizer = Tokenizer()
    for _ in range(4):
        alike = ([other for other in [*PIECES, " "] if masked(other) == masked(p)] for p in pieces)
        text = "".join(data.draw(st.sampled_from(options)) for options in alike)
        assert tokenizer.scan(text, masked(text)) == scan(text)


def test_a_long_file_reads_exponents_and_keywords_wherever_they_stand(run):
    done = run("abcd, k = 1;\n" * 2000 + "a = 2*q; b = 2e1; abc q = 2.7; int c = 2.7; d = 2d2;")
    assert (done["a"], done["b"], done["c"], done["d"]) == (0, 20, 2, 200)


@given(st.lists(st.sampled_from([*"\"'!/*\n;=aB", "//", "/*", "*/", "if (a != "]), max_size=30))
def test_comments_and_strings_are_found_alike_in_a_long_text(pieces):
    text, padding = "".join(pieces), " " * 100_000 + "\n"
    assert clean(padding + text) == padding + clean(text)
