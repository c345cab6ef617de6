"""transformers' tokenizer classes, each as the parts of a tokenizer.json that it sets.

Such a class takes only the vocabulary from tokenizer.json. It builds the rest from tokenizer_config.json, so where
the two files disagree, the second one counts. The differential test compares each with transformers itself.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from sooner.sources.folder import ModelFolder

Part = dict[str, Any]  # as in tokenizer.json

GENERIC = "TokenizersBackend"  # takes tokenizer.json as it is
# These are written in Python, and never read a tokenizer.json.
PYTHON_CLASSES = {
    f"{name}Tokenizer" for name in ("BertJapanese", "Bertweet", "Phobert", "Flaubert", "XLM", "RoFormer", "RoCBert")
}

_QWEN_WORDS = (
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
)
_PLAIN_BPE = {"unk_token": None, "continuing_subword_prefix": "", "end_of_word_suffix": "", "fuse_unk": False}
_PLAIN_BPE |= {"byte_fallback": False, "ignore_merges": False}


@dataclass(frozen=True)
class Arguments:
    """What a class builds its tokenizer from."""

    settings: Mapping[str, Any]  # tokenizer_config.json
    special: Mapping[str, str]  # such as "cls_token": "[CLS]"
    token_id: Callable[[str], int]
    charsmap: list[Part]  # tokenizer.json's SentencePiece normalizer, if it has one

    def flag(self, name: str, default: bool) -> bool:
        return bool(self.settings.get(name, default))

    def template(self, single: str, pair: str) -> Part:
        """Each is a list such as "cls A sep B:1": special tokens and texts, with any segment id but 0."""
        tokens: set[str] = set()

        def piece(written: str) -> Part:
            name, _, segment = written.partition(":")
            if name in ("A", "B"):
                return {"Sequence": {"id": name, "type_id": int(segment or 0)}}
            tokens.add(token := self.special[f"{name}_token"])
            return {"SpecialToken": {"id": token, "type_id": int(segment or 0)}}

        pieces = {"single": list(map(piece, single.split())), "pair": list(map(piece, pair.split()))}
        special = {token: {"id": token, "ids": [self.token_id(token)], "tokens": [token]} for token in tokens}
        return {"type": "TemplateProcessing", **pieces, "special_tokens": special}

    def bert_template(self) -> Part:
        return self.template("cls A sep", "cls A sep B:1 sep:1")

    def roberta_template(self, trim_offsets: bool, add_prefix_space: bool) -> Part:
        sep, cls = ([token, self.token_id(token)] for token in (self.special["sep_token"], self.special["cls_token"]))
        spaces = {"trim_offsets": trim_offsets, "add_prefix_space": add_prefix_space}
        return {"type": "RobertaProcessing", "sep": sep, "cls": cls, **spaces}

    def byte_level(self, use_regex: bool = True) -> Part:
        spaces = {"add_prefix_space": self.flag("add_prefix_space", False), "trim_offsets": True}
        return {"type": "ByteLevel", **spaces, "use_regex": use_regex}

    def metaspace(self, without_prefix: str = "never") -> Part:
        return _metaspace("always" if self.flag("add_prefix_space", True) else without_prefix)


def _metaspace(prepend_scheme: str, split: bool = True) -> Part:
    return {"type": "Metaspace", "replacement": "▁", "prepend_scheme": prepend_scheme, "split": split}


def _replace(pattern: str, content: str) -> Part:
    return {"type": "Replace", "pattern": {"Regex": pattern}, "content": content}


def _normalizers(*parts: Part) -> Part:
    return {"type": "Sequence", "normalizers": list(parts)}


def _pre_tokenizers(*parts: Part) -> Part:
    return {"type": "Sequence", "pretokenizers": list(parts)}


def _bert(given: Arguments) -> Part:
    return {
        "normalizer": {
            "type": "BertNormalizer",
            "clean_text": True,
            "handle_chinese_chars": given.flag("tokenize_chinese_chars", True),
            "strip_accents": given.settings.get("strip_accents"),
            "lowercase": given.flag("do_lower_case", True),
        },
        "pre_tokenizer": {"type": "BertPreTokenizer"},
        "model": {
            "unk_token": given.special["unk_token"],
            "continuing_subword_prefix": "##",
            "max_input_chars_per_word": 100,
        },
        "post_processor": given.bert_template(),
        "decoder": {"type": "WordPiece", "prefix": "##", "cleanup": True},
    }


def _mpnet(given: Arguments) -> Part:
    return _bert(given) | {"post_processor": given.roberta_template(trim_offsets=True, add_prefix_space=False)}


def _gpt2(given: Arguments) -> Part:
    return {"normalizer": None, "pre_tokenizer": given.byte_level(), "model": _PLAIN_BPE, "decoder": given.byte_level()}


def _gpt_neox(given: Arguments) -> Part:
    return _gpt2(given) | {"normalizer": {"type": "NFC"}}


def _qwen2(given: Arguments) -> Part:
    words = {"type": "Split", "pattern": {"Regex": _QWEN_WORDS}, "behavior": "Isolated", "invert": False}
    return _gpt_neox(given) | {"pre_tokenizer": _pre_tokenizers(words, given.byte_level(use_regex=False))}


def _roberta(given: Arguments) -> Part:
    template = given.roberta_template(given.flag("trim_offsets", True), given.flag("add_prefix_space", False))
    return _gpt2(given) | {"post_processor": template}


def _deberta(given: Arguments) -> Part:
    return _gpt2(given) | {"post_processor": given.template("cls A sep", "cls A sep sep B sep")}


def _llama(given: Arguments) -> Part:
    scheme = "always" if given.flag("legacy", False) else "first"
    if given.settings.get("add_prefix_space") is False:
        scheme = "never"
    return {"normalizer": None, "pre_tokenizer": _metaspace(scheme, split=False)}


def _xlm_roberta(given: Arguments) -> Part:
    return {
        "normalizer": _normalizers(*given.charsmap),
        "pre_tokenizer": _pre_tokenizers({"type": "WhitespaceSplit"}, given.metaspace()),
        "post_processor": given.template("bos A eos", "bos A eos eos B eos"),
    }


def _t5(given: Arguments) -> Part:
    return {
        "normalizer": _normalizers(*given.charsmap),
        "pre_tokenizer": _pre_tokenizers({"type": "WhitespaceSplit"}, _metaspace("always")),
        "post_processor": given.template("A eos", "A eos B eos"),
    }


def _albert(given: Arguments) -> Part:
    accents = [] if given.flag("keep_accents", False) else [{"type": "NFKD"}, {"type": "StripAccents"}]
    case = [{"type": "Lowercase"}] if given.flag("do_lower_case", True) else []
    return {
        "normalizer": _normalizers(_replace("``", '"'), _replace("''", '"'), *accents, *case, *given.charsmap),
        "pre_tokenizer": _pre_tokenizers({"type": "WhitespaceSplit"}, given.metaspace()),
        "post_processor": given.bert_template(),
    }


def _deberta_v2(given: Arguments) -> Part:
    case = [{"type": "Lowercase"}] if given.flag("do_lower_case", False) else []
    strip = {"type": "Strip", "strip_left": False, "strip_right": True}
    if given.charsmap:
        cleaning = [*given.charsmap, strip, _replace(" {2,}", " ")]
    else:
        cleaning = [_replace(r"\s{2,}|[\n\r\t]", " "), {"type": "NFC"}, strip]
    punctuation = [{"type": "Punctuation", "behavior": "Isolated"}] if given.flag("split_by_punct", False) else []
    return {
        "normalizer": _normalizers(*case, *cleaning),
        "pre_tokenizer": _pre_tokenizers(*punctuation, given.metaspace(without_prefix="first")),
        "post_processor": given.bert_template(),
    }


class TokenizerClass(NamedTuple):
    model: str  # the kind of its vocabulary
    parts: Callable[[Arguments], Part]
    special: dict[str, str]  # the default special tokens


_BRACKETS = {f"{name}_token": f"[{name.upper()}]" for name in ("unk", "sep", "pad", "cls", "mask")}
_ANGLES = {f"{name}_token": f"<{name}>" for name in ("unk", "pad", "mask")}
_ANGLES |= {"bos_token": "<s>", "cls_token": "<s>", "eos_token": "</s>", "sep_token": "</s>"}
_END_OF_TEXT = {"eos_token": "<|endoftext|>"}

CLASSES = {
    "BertTokenizer": TokenizerClass("WordPiece", _bert, _BRACKETS),
    "DistilBertTokenizer": TokenizerClass("WordPiece", _bert, _BRACKETS),
    "MPNetTokenizer": TokenizerClass("WordPiece", _mpnet, _ANGLES | {"unk_token": "[UNK]"}),
    "RobertaTokenizer": TokenizerClass("BPE", _roberta, _ANGLES),
    "DebertaTokenizer": TokenizerClass("BPE", _deberta, _BRACKETS),
    "GPT2Tokenizer": TokenizerClass("BPE", _gpt2, _END_OF_TEXT),
    "GPTNeoXTokenizer": TokenizerClass("BPE", _gpt_neox, _END_OF_TEXT),
    "Qwen2Tokenizer": TokenizerClass("BPE", _qwen2, _END_OF_TEXT),
    "LlamaTokenizer": TokenizerClass("BPE", _llama, {}),
    "XLMRobertaTokenizer": TokenizerClass("Unigram", _xlm_roberta, _ANGLES),
    "CamembertTokenizer": TokenizerClass("Unigram", _xlm_roberta, _ANGLES),
    "T5Tokenizer": TokenizerClass("Unigram", _t5, {"eos_token": "</s>", "unk_token": "<unk>", "pad_token": "<pad>"}),
    "AlbertTokenizer": TokenizerClass("Unigram", _albert, _BRACKETS | {"unk_token": "<unk>", "pad_token": "<pad>"}),
    "DebertaV2Tokenizer": TokenizerClass("Unigram", _deberta_v2, _BRACKETS),
}
_WITH_SEGMENT_IDS = {"BertTokenizer", "DebertaTokenizer", "DebertaV2Tokenizer", "FNetTokenizer"}
_OTHER_NAMES = {
    f"{other}Tokenizer": f"{name}Tokenizer"
    for name, others in {
        "Bert": ("Electra", "MobileBert", "SqueezeBert", "ConvBert", "LayoutLM", "Lxmert"),
        "Roberta": ("Bart", "Longformer", "LED", "Mvp"),
    }.items()
    for other in others
}
_BY_MODEL_TYPE = {
    model_type: name
    for name, model_types in {
        "BertTokenizer": "bert convbert distilbert electra ernie layoutlm megatron-bert mobilebert nomic_bert "
        "squeezebert",
        "MPNetTokenizer": "mpnet",
        "RobertaTokenizer": "bart data2vec-text ibert lilt longformer mra mvp roberta roberta-prelayernorm",
        "DebertaTokenizer": "deberta",
        "GPT2Tokenizer": "gpt2 gpt_neo gptj opt phi starcoder2",
        "GPTNeoXTokenizer": "gpt_neox mpt olmo",
        "Qwen2Tokenizer": "qwen2 qwen2_moe qwen3 qwen3_moe qwen3_next",
        "XLMRobertaTokenizer": "gte jina_embeddings_v3 xlm-roberta xmod",
        "CamembertTokenizer": "camembert",
        "T5Tokenizer": "mt5 t5",
        "AlbertTokenizer": "albert yoso",
        "DebertaV2Tokenizer": "deberta-v2",
        "FNetTokenizer": "fnet",
        GENERIC: "bigbird_pegasus mistral mixtral modernbert modernbert-decoder nystromformer phi3 umt5 xlm-roberta-xl",
    }.items()
    for model_type in model_types.split()
}


def class_name(folder: ModelFolder) -> str | None:
    """The class that AutoTokenizer would choose; None if the files name neither a class nor a model type."""
    stated = folder.tokenizer_config.get("tokenizer_class") or folder.config.get("tokenizer_class")
    of_type = _BY_MODEL_TYPE.get(folder.model_type)
    type_decides = of_type == GENERIC or folder.model_type == "qwen2"
    if type_decides or not stated:
        return of_type or (GENERIC if folder.model_type else None)
    name = str(stated).removesuffix("Fast")
    return GENERIC if name == "PreTrainedTokenizer" else _OTHER_NAMES.get(name, name)


def gives_segment_ids(folder: ModelFolder) -> bool:
    """If not, the model sees segment 0 throughout, whatever tokenizer.json says."""
    if isinstance(inputs := folder.tokenizer_config.get("model_input_names"), list):
        return "token_type_ids" in inputs
    return class_name(folder) in (None, *_WITH_SEGMENT_IDS)
