"""A reranker's chat template: what it is given, and what it cannot do. No PyTorch is needed."""

import gc
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import retrieval_models
import sooner
import text_models as tiny
from sooner.text.chat import ChatTemplate, Prompt

PAIR = "ba {{ messages[0].content }} de {{ messages[1].content }} fi go"


def reranker(folder, template):
    (retrieval_models.reranker(folder) / "chat_template.jinja").write_text(template)
    # As in sentence-transformers, the template's end is found with texts of digits, which must not all be unknown.
    tiny.tokenizer([*tiny.VOCABULARY[:-1], "0"]).save(str(folder / "tokenizer.json"))
    return sooner.load(folder, threads=1)


def words_read(model, pair):
    (row,) = model.inputs_for([pair])["text"]
    return " ".join(tiny.VOCABULARY[id] for id in row.ids)


def test_a_long_document_is_cut_and_never_the_templates_end(tmp_path):
    model = reranker(tmp_path, PAIR)
    assert words_read(model, ("ku", "la mi")) == "ba ku de la mi fi go"
    assert words_read(model, ("ku", "la " * 100_000)) == f"ba ku de {'la ' * (tiny.MAX_TOKENS - 5)}fi go"
    assert model.rerank("ku", ["mi", "la " * 30]).truncated.tolist() == [False, True]
    with pytest.raises(sooner.SoonerError, match=r"text at \[0\] is longer"):
        model.rerank("ku", ["la " * 30], truncate=False)


@pytest.mark.parametrize(
    ("input_type", "read"), [(None, "mi"), ("query", "ku mi"), ("search_document", "mi po"), ("clustering", "mi")]
)
def test_an_embedders_template_is_told_whether_it_has_a_query_or_a_document(tmp_path, input_type, read):
    only_messages = {"message": {"method": "forward", "method_output_name": "last_hidden_state", "format": "flat"}}
    tiny.embedder_folder(tmp_path, own={"modality_config": only_messages})
    template = "{{ 'ku' if task == 'query' }} {{ messages[0].content }} {{ 'po' if task == 'document' }}"
    (tmp_path / "chat_template.jinja").write_text(template)
    text = sooner.load(tmp_path, threads=1).task.text
    (row,) = text.tokenizer.encode("mi", prompt_name=text.prompt_for(input_type))
    assert " ".join(tiny.VOCABULARY[id] for id in row.ids) == read


def test_template_syntax_in_a_text_stays_text():
    texts = ("{{ 7 * 7 }} {# \ud800", "{% for x in range(10**9) %}\n{{ messages.__class__ }}")
    assert ChatTemplate(PAIR, {}, None).render([texts], Prompt()) == ["ba {} de {} fi go".format(*texts)]


@pytest.mark.parametrize(
    ("template", "said"),
    [
        ("{% if %}", "fails .TemplateSyntaxError"),
        ("{{ raise_exception('roles must alternate') }}", "roles must alternate"),
        ("{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}", "did not finish in 1 s"),
        ("{{ 9 ** (9 ** 99) }}", "did not finish in 1 s"),
        ("{{ 'a' | center(2 ** 33) }}", "MemoryError"),
        ("{{ 'a' * 10 ** 7 }}", "adds over"),
        ("{% macro again() %}{{ again() }}{% endmacro %}{{ again() }}", "RecursionError"),
        (PAIR + "{{ messages.__class__ }}", "reaches for the attribute '__class__'"),
        ("{% include 'config.json' %}", "no loader"),
        ("{{ messages[0].content }}", "leaves out the message of the role 'document'"),
    ],
)
def test_a_bad_template_refuses_pairs_with_its_cause(tmp_path, template, said):
    model = reranker(tmp_path, template)
    with pytest.raises(sooner.SoonerError, match=f"takes no pairs.*chat template.*{said}"):
        model.rerank("ba", ["de"])
    np.testing.assert_allclose(model.predict("ba").values, [tiny.logits(tmp_path, "ba")], atol=1e-4)


def test_a_template_that_loops_on_one_text_fails_that_request_alone(tmp_path):
    loop = "{% if messages[1].content == 'tu' %}{{ 9 ** (9 ** (messages | length * 50)) }}{% endif %}"
    model = reranker(tmp_path, PAIR + loop)
    before = model.rerank("ku", ["la", "mi"]).scores
    with pytest.raises(sooner.SoonerError, match="did not finish"):
        model.rerank("ku", ["la", "tu"])
    np.testing.assert_array_equal(model.rerank("ku", ["la", "mi"]).scores, before)


def test_threads_and_forks_get_their_own_texts_and_the_process_ends_with_the_template():
    others = set(psutil.Process().children())
    template = ChatTemplate(PAIR, {}, None)

    def is_right(number):
        return template.render([("ku", str(number))], Prompt()) == [f"ba ku de {number} fi go"]

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(is_right, range(100)))
    if not (child := os.fork()):
        os._exit(0 if all(map(is_right, range(100, 200))) else 1)
    assert all(map(is_right, range(100)))
    assert os.waitpid(child, 0)[1] == 0
    template = None
    gc.collect()
    assert set(psutil.Process().children()) <= others
