"""The shift-reduce loop against Lark's own parser, on the same grammar."""

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from lark import Lark, Tree, UnexpectedInput

from madmatch.syntax.grammar import START_RULES, Rejected, grammar, grammar_text
from madmatch.syntax.lalr import Token

LARK = Lark(
    grammar_text(), parser="lalr", lexer="basic", start=START_RULES, maybe_placeholders=False
)
PIECES = "a|a|1|,|, a=1|a:|=|:=|-|*a|^2|(|)|(a,1)|{1,}|->a|[1]|/a|#e|<|&&|'t'|+a".split("|")


def nested(tree):
    if isinstance(tree, Tree):
        return str(tree.data), [nested(child) for child in tree.children]
    return tree.type


def node(name, children):
    return name, [each.type if isinstance(each, Token) else each for each in children]


@pytest.mark.parametrize("rule", START_RULES)
@settings(max_examples=200)
@given(pieces=st.lists(st.sampled_from(PIECES), max_size=6))
@example(pieces=["a: a, a=-1*(a+1)^-2, a:={1,a}, -a"])
@example(pieces=["-a*(a->a+a(1,a))^-2"])
@example(pieces=["{1,,a}"])
@example(pieces=["1:a:2"])
@example(pieces=["a+1<2"])
@example(pieces=["a[1]/#e"])
@example(pieces=["2*(a,-a(a))"])
def test_it_builds_the_trees_that_lark_builds(rule, pieces):
    text = " ".join(pieces)
    shape = grammar().shape_of(grammar().token.findall(text))
    try:
        expected = nested(LARK.parse(text, start=rule))
    except UnexpectedInput:
        with pytest.raises(Rejected):
            grammar().parse(shape, 0, rule, node)
    else:
        assert grammar().parse(shape, 0, rule, node) == expected
