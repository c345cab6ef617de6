"""Tiny Hugging Face folders drawn at random, written by transformers and sentence-transformers themselves."""

import inspect
import json
import string

from tokenizers.pre_tokenizers import ByteLevel

from required_tools import need_package

WORDS = [
    "the",
    "a",
    "of",
    "parcel",
    "late",
    "never",
    "came",
    "bill",
    "twice",
    "Paris",
    "London",
    "café",
    "naïve",
    "query",
    "passage",
    "is",
    "was",
    "it",
    "s",
    "ing",
]
CHARACTERS = sorted({*string.ascii_letters, *string.digits, *".,:!?'\"[]<>/-_|éïÉ東京"})
ODD_TEXTS = [
    "",
    "  the  parcel\tnever\n\ncame ",
    "Paris CAFÉ Naïve, ``twice'' it's 東京 🙂 ﬁ",
    "a [SEP] of </s> the <pad> [PAD] <mask> [MASK] <|endoftext|> bill",
    "late" + " " * 2500 + "bill\x00 " + "x" * 300,
]
# Each of transformers' classes, with its kind of vocabulary and the values to draw for its settings.
_CASE, _EITHER = {"do_lower_case": [True, False]}, [True, False]
_WORD_PIECE = _CASE | {"strip_accents": [None, True, False], "tokenize_chinese_chars": _EITHER}
_SPACE = {"add_prefix_space": _EITHER}
TOKENIZERS = {
    "BertTokenizer": ("WordPiece", _WORD_PIECE),
    "DistilBertTokenizer": ("WordPiece", _WORD_PIECE),
    "MPNetTokenizer": ("WordPiece", _WORD_PIECE),
    "RobertaTokenizer": ("BPE", _SPACE | {"trim_offsets": _EITHER}),
    "DebertaTokenizer": ("BPE", _SPACE),
    "GPT2Tokenizer": ("BPE", _SPACE),
    "GPTNeoXTokenizer": ("BPE", _SPACE),
    "Qwen2Tokenizer": ("BPE", _SPACE),
    "LlamaTokenizer": ("BPE of pieces", _SPACE | {"legacy": _EITHER}),
    "GemmaTokenizer": ("BPE of pieces", {}),
    "XLMRobertaTokenizer": ("Unigram", _SPACE),
    "CamembertTokenizer": ("Unigram", _SPACE),
    "T5Tokenizer": ("Unigram", {}),
    "AlbertTokenizer": ("Unigram", _SPACE | _CASE | {"keep_accents": _EITHER}),
    "DebertaV2Tokenizer": ("Unigram", _SPACE | _CASE | {"split_by_punct": _EITHER}),
    "XLNetTokenizer": ("Unigram", _CASE),
}
_SPECIAL_TOKENS = {
    "AlbertTokenizer": ["<pad>", "<unk>", "[CLS]", "[SEP]", "[MASK]"],
    "T5Tokenizer": ["<pad>", "</s>", "<unk>"],
    "XLNetTokenizer": ["<unk>", "<s>", "</s>", "<cls>", "<sep>", "<pad>", "<mask>"],
    "MPNetTokenizer": ["<s>", "<pad>", "</s>", "[UNK]", "<mask>"],
    **dict.fromkeys(["GPT2Tokenizer", "GPTNeoXTokenizer", "Qwen2Tokenizer"], ("<|endoftext|>",)),
    **dict.fromkeys(
        ["BertTokenizer", "DistilBertTokenizer", "DebertaTokenizer", "DebertaV2Tokenizer"],
        ("[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"),
    ),
}


def some_words(random, count):
    return " ".join(random.choices(WORDS, k=count))


def edit_json(path, changes, without=()):
    content = json.loads(path.read_text()) if path.exists() else {}
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps({name: value for name, value in content.items() if name not in without} | changes))


def vocabulary_of(name):
    """The arguments that give this class of tokenizer a small vocabulary."""
    kind, special = TOKENIZERS[name][0], _SPECIAL_TOKENS.get(name, ["<s>", "<pad>", "</s>", "<unk>", "<mask>"])
    if kind == "Unigram":
        pieces = [*special, "▁", *CHARACTERS, *(f"▁{word}" for word in WORDS if len(word) > 1)]
        scored = [(piece, 0.0 if piece in special else -5 - index / 97) for index, piece in enumerate(pieces)]
        return {"vocab": scored} | ({"extra_ids": 0} if name == "T5Tokenizer" else {})
    if kind == "WordPiece":
        pieces, others = [*CHARACTERS, *WORDS, *(f"##{piece}" for piece in (*CHARACTERS, "ing"))], {}
    else:
        with_bytes = ["▁", *CHARACTERS, *(f"<0x{byte:02X}>" for byte in range(256))]
        space, letters = ("Ġ", sorted(ByteLevel.alphabet())) if kind == "BPE" else ("▁", with_bytes)
        spelt = [f"{space}{word}" for word in WORDS if word.isascii()] + [space * 2]
        merges = list(dict.fromkeys((word[:end], word[end]) for word in spelt for end in range(1, len(word))))
        pieces, others = [*letters, *map("".join, merges)], {"merges": merges}
    return {"vocab": {token: index for index, token in enumerate(dict.fromkeys([*special, *pieces]))}, **others}


def save_tokenizer(random, folder, name, max_tokens, may_be_bare=True):
    """Then edits its files as people do, so that they may disagree. Returns the tokenizer as it was saved."""
    choices = TOKENIZERS[name][1]
    settings = {setting: random.choice(values) for setting, values in choices.items()}
    tokenizer = getattr(need_package("transformers"), name)(**vocabulary_of(name), **settings)
    if random.random() < 0.3:
        tokenizer.add_tokens(["never came"])
    tokenizer.save_pretrained(folder)

    choices = choices | {"truncation_side": ["left", "right"], "split_special_tokens": [True, False]}
    choices |= {"model_input_names": [["input_ids", "attention_mask", *types] for types in ([], ["token_type_ids"])]}
    choices |= {"tokenizer_class": [f"{name}Fast", "PreTrainedTokenizerFast"], "padding_side": ["left", "right"]}
    changes = {setting: random.choice(values) for setting, values in choices.items() if random.random() < 0.3}
    forgotten = [setting for setting in settings if random.random() < 0.15]
    edit_json(folder / "tokenizer_config.json", changes | {"model_max_length": max_tokens}, without=forgotten)
    saved = json.loads((folder / "tokenizer.json").read_text())
    if random.random() < 0.2:  # as a tokenizer is saved after it has been used
        cut = {"direction": random.choice(["Left", "Right"]), "max_length": 9, "strategy": "LongestFirst", "stride": 0}
        edit_json(folder / "tokenizer.json", {"truncation": cut})
    has_own_class = may_be_bare and changes.get("tokenizer_class") != "PreTrainedTokenizerFast"
    if has_own_class and name in ("BertTokenizer", "MPNetTokenizer", "RobertaTokenizer") and random.random() < 0.3:
        _keep_only_the_vocabulary(folder, saved)
    return tokenizer


def _keep_only_the_vocabulary(folder, saved):
    """As transformers wrote it before there was a tokenizer.json."""
    (folder / "tokenizer.json").unlink()
    model = saved["model"]
    if model["type"] == "WordPiece":
        (folder / "vocab.txt").write_text(
            "".join(f"{word}\n" for word in sorted(model["vocab"], key=model["vocab"].get))
        )
    else:
        (folder / "vocab.json").write_text(json.dumps(model["vocab"]))
        (folder / "merges.txt").write_text("#version: 0.2\n" + "".join(f"{a} {b}\n" for a, b in model["merges"]))
    added = {token["content"]: token["id"] for token in saved["added_tokens"] if token["content"] not in model["vocab"]}
    (folder / "added_tokens.json").write_text(json.dumps(added))


_SIZES = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 24}
_DECODER = {"decoder_layers": 1, "decoder_attention_heads": 2, "decoder_ffn_dim": 24, "encoder_ffn_dim": 24}
_HEADS = ("classifier", "reranker", "tagger", "embedder", "encoder")
# By model type: its class of tokenizer, its own sizes, its tasks, and how many positions come before the first.
ARCHITECTURES = {
    "bert": ("BertTokenizer", {}, _HEADS, 0),
    "distilbert": ("DistilBertTokenizer", {"hidden_dim": 24}, _HEADS, 0),
    "electra": ("BertTokenizer", {"embedding_size": 8}, _HEADS, 0),
    "mpnet": ("MPNetTokenizer", {}, _HEADS, 2),
    "roberta": ("RobertaTokenizer", {}, _HEADS, 2),
    "xlm-roberta": ("XLMRobertaTokenizer", {}, _HEADS, 2),
    "albert": ("AlbertTokenizer", {"embedding_size": 8}, _HEADS, 0),
    "deberta-v2": ("DebertaV2Tokenizer", {"relative_attention": True, "pooler_hidden_size": 16}, _HEADS, 0),
    "modernbert": ("BertTokenizer", {"local_attention": 8, "num_hidden_layers": 2}, _HEADS, 0),
    "bart": ("RobertaTokenizer", _DECODER | {"init_std": 0.3}, ("classifier",), 0),
    "gpt2": ("GPT2Tokenizer", {}, ("classifier", "embedder"), 0),
    "qwen3": ("Qwen2Tokenizer", {"num_key_value_heads": 1, "head_dim": 8}, ("classifier", "embedder"), 0),
    "t5": ("T5Tokenizer", {"d_kv": 8, "d_ff": 24}, ("embedder",), 0),
}
_LOADERS = {
    "classifier": "AutoModelForSequenceClassification",
    "reranker": "AutoModelForSequenceClassification",
    "tagger": "AutoModelForTokenClassification",
}
_POOLING_FLAGS = {
    "cls": "pooling_mode_cls_token",
    "max": "pooling_mode_max_tokens",
    "mean": "pooling_mode_mean_tokens",
    "mean_sqrt_len_tokens": "pooling_mode_mean_sqrt_len_tokens",
    "weightedmean": "pooling_mode_weightedmean_tokens",
    "lasttoken": "pooling_mode_lasttoken",
}


def save_checkpoint(random, folder, model_type, task):
    """Returns the model, and the number of tokens that it takes."""
    transformers, torch = need_package("transformers"), need_package("torch")
    tokenizer_class, sizes, _, first_position = ARCHITECTURES[model_type]
    positions = random.choice([40, 42, 45])
    max_tokens = random.choice([24, positions - first_position])
    states_length = max_tokens == 24 or task == "embedder" or random.random() < 0.5
    length = max_tokens if states_length else int(1e30)
    tokenizer = save_tokenizer(random, folder, tokenizer_class, length, may_be_bare=model_type != "modernbert")
    ids = {f"{name}_token_id": getattr(tokenizer, f"{name}_token_id") for name in ("pad", "bos", "eos", "cls", "sep")}
    config = transformers.AutoConfig.for_model(
        model_type,
        vocab_size=len(tokenizer),
        max_position_embeddings=positions,
        num_labels=1 if task == "reranker" else 3,
        initializer_range=0.3,
        **_SIZES | sizes | ids,
    )
    torch.manual_seed(random.getrandbits(32))
    loader = "AutoModelForTextEncoding" if model_type == "t5" else _LOADERS.get(task, "AutoModel")
    model = getattr(transformers, loader).from_config(config, attn_implementation="eager").eval()
    model.save_pretrained(folder)
    if task == "embedder":
        _save_sentence_modules(random, folder)
    return model, max_tokens


def _save_sentence_modules(random, folder):
    nn, modules = need_package("torch").nn, need_package("sentence_transformers.sentence_transformer.modules")
    modes = random.choice([["mean"], ["cls"], *[random.sample(list(_POOLING_FLAGS), count) for count in (1, 1, 2)]])
    include_prompt, width = random.random() < 0.6, 16 * len(modes)
    listed = [modules.Pooling(16, modes, include_prompt=include_prompt)]
    if random.random() < 0.4:
        activation = random.choice([nn.Tanh, nn.Identity, nn.GELU, nn.ReLU, nn.SiLU, nn.Sigmoid])()
        options = {"bias": random.random() < 0.5, "use_residual": random.random() < 0.3}
        listed.append(modules.Dense(width, width := random.choice([8, 16]), activation_function=activation, **options))
    if random.random() < 0.15:
        listed += [modules.Dropout(), modules.LayerNorm(width)]
    if random.random() < 0.5:
        listed.append(modules.Normalize())

    entries = [{"idx": 0, "name": "0", "path": "", "type": "sentence_transformers.models.Transformer"}]
    for index, module in enumerate(listed, 1):
        kind = type(module)
        (path := folder / f"{index}_{kind.__name__}").mkdir()
        module.save(str(path))
        entries.append(
            {"idx": index, "name": str(index), "path": path.name, "type": f"{kind.__module__}.{kind.__name__}"}
        )
    (folder / "modules.json").write_text(json.dumps(entries))
    if random.random() < 0.5:  # the form of earlier releases
        flags = {flag: mode in modes for mode, flag in _POOLING_FLAGS.items()}
        edit_json(folder / "1_Pooling/config.json", flags, without=["pooling_mode"])
    own = {"max_seq_length": random.choice([None, 16, 30]), "do_lower_case": random.random() < 0.3}
    edit_json(folder / "sentence_bert_config.json", own)
    overall = {
        "prompts": {"query": "Query: ", "passage": "the passage is "},
        "default_prompt_name": random.choice([None, "passage"]),
        "truncate_dim": random.choice([None, None, None, 6]),
    }
    edit_json(folder / "config_sentence_transformers.json", overall)


def ship_graph(random, model, path, segment_ids):
    """As other exporters write it: the model's first output, with whichever inputs they chose."""
    torch = need_package("torch")
    taken = inspect.signature(model.forward).parameters
    wanted = {
        "token_type_ids": segment_ids or (hasattr(model.config, "type_vocab_size") and random.random() < 0.6),
        "position_ids": random.random() < 0.6,
    }
    optional = [name for name in wanted if wanted[name] and name in taken]
    rows = 2 if model.config.pad_token_id is not None else 1
    ids = torch.full((rows, 7), 9).index_fill(1, torch.tensor(6), model.config.eos_token_id or 9)
    positions = torch.arange(2, 9).expand(rows, 7)
    mask = torch.ones_like(ids).index_put((torch.tensor(0), torch.tensor(5)), torch.tensor(0))
    values = {"input_ids": ids, "attention_mask": mask, "token_type_ids": 0 * ids, "position_ids": positions}
    names = ["input_ids", "attention_mask", *optional]

    class Positional(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.model = model

        def forward(self, *tensors):
            return self.model(**dict(zip(names, tensors, strict=True)))[0]

    model.config.use_cache = False
    output = "last_hidden_state" if model.base_model is model else "logits"
    by_token = {0: "rows", 1: "tokens"}
    path.parent.mkdir(exist_ok=True)
    torch.onnx.export(
        Positional().eval(),
        tuple(values[name] for name in names),
        str(path),
        input_names=names,
        output_names=[output],
        dynamic_axes=dict.fromkeys(names, by_token)
        | {output: {0: "rows"} if "SequenceClassification" in type(model).__name__ else by_token},
        opset_version=17,
        dynamo=False,
        external_data=False,
    )


_ROLE = '{{ messages | selectattr("role", "eq", "%s") | map(attribute="content") | first%s }}'
TEMPLATES = [
    f"the query: {_ROLE % ('query', '')}\npassage: {_ROLE % ('document', ' | trim')}{{{{ eos_token }}}}\nis it late:",
    "{% for message in messages %}\n<|{{ message.role }}|> {{ message.content | replace('\\n', ' ') }}\n{% endfor %}"
    "{% if add_generation_prompt %}it was{% endif %}{% generation %}!{% endgeneration %}",
    "{% for message in messages %}{{ message.role }}: {{ message.content[0].text | tojson }}, {% endfor %}the bill is",
]
_GROUPED = {"num_key_value_heads": 1, "head_dim": 8}
DECODERS = {
    "qwen3": ("Qwen2Tokenizer", _GROUPED),
    "llama": ("LlamaTokenizer", _GROUPED),
    "gemma2": ("GemmaTokenizer", _GROUPED | {"final_logit_softcapping": 2.0}),
    "gpt2": ("GPT2Tokenizer", {}),
}
ENCODERS = {name: ARCHITECTURES[name][:2] for name in ("bert", "distilbert", "roberta", "modernbert")}


def save_plain(random, folder, model_type, loader, template=None, **settings):
    """A checkpoint of a drawn width: a wide one gets rotated planes, as real transformers do."""
    transformers, torch = need_package("transformers"), need_package("torch")
    name, sizes = (DECODERS | ENCODERS)[model_type]
    tokenizer = getattr(transformers, name)(**vocabulary_of(name), model_max_length=random.choice([90, 120]))
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    tokenizer.chat_template, tokenizer.truncation_side = template, random.choice(["right", "right", "left"])
    tokenizer.save_pretrained(folder, save_jinja_files=random.random() < 0.7)
    ids = {f"{name}_token_id": getattr(tokenizer, f"{name}_token_id") for name in ("pad", "bos", "eos", "cls", "sep")}
    width = random.choice([16, 96])
    sizes = _SIZES | sizes | ids | {"hidden_size": width, "initializer_range": width**-0.5} | settings
    config = transformers.AutoConfig.for_model(
        model_type, vocab_size=len(tokenizer), max_position_embeddings=128, **sizes
    )
    torch.manual_seed(random.getrandbits(32))
    model = getattr(transformers, loader).from_config(config, attn_implementation="eager").eval()
    model.save_pretrained(folder, max_shard_size=random.choice(["20KB", "1GB"]))
    return model, tokenizer
