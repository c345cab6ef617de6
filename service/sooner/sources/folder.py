"""The one reader of a model folder: what its JSON files say, as transformers and sentence-transformers read them."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sooner.errors import SoonerError
from sooner.sources.files import damaged, read_object, read_text
from sooner.sources.sentence_config import SENTENCE_FILES, SentenceConfig, listed_files, read_sentence_config

CONFIG, ADAPTER_CONFIG, SETFIT_CONFIG = "config.json", "adapter_config.json", "config_setfit.json"
SETFIT_HEAD = "model_head.pkl"  # older SetFit models have nothing else to tell them by
IMAGE_CONFIG, PROCESSOR_CONFIG = "preprocessor_config.json", "processor_config.json"
TOKENIZER, TOKENIZER_CONFIG, CHAT_TEMPLATE = "tokenizer.json", "tokenizer_config.json", "chat_template.jinja"
# These stand in for tokenizer.json, with merges.txt if the vocabulary is BPE's.
VOCABULARIES = ("vocab.txt", "vocab.json", "spiece.model", "spm.model", "sentencepiece.bpe.model", "tokenizer.model")
MERGES = "merges.txt"
TOKENIZER_FILES = (TOKENIZER, TOKENIZER_CONFIG, "special_tokens_map.json", "added_tokens.json", MERGES, *VOCABULARIES)
# With those of sentence-transformers' modules, these are all the files but the weights that an answer depends on.
DESCRIBING_FILES = (
    *(CONFIG, ADAPTER_CONFIG, SETFIT_CONFIG, IMAGE_CONFIG, PROCESSOR_CONFIG, CHAT_TEMPLATE),
    *TOKENIZER_FILES,
    *SENTENCE_FILES,
)
PLAIN_CLASS = "TokenizersBackend"  # transformers' class that takes tokenizer.json as it is

_DEFAULT_MAX_TOKENS = 512
_UNLIMITED = 1 << 24  # transformers writes 1e30 for "no limit"
_CLASSIFIERS = ("ForSequenceClassification", "ForTokenClassification", "ForImageClassification")
# The model types that number their positions from the pad id + 1, as RoBERTa does.
_POSITIONS_AFTER_PAD = {
    *("roberta", "roberta-prelayernorm", "xlm-roberta", "xlm-roberta-xl", "camembert", "data2vec-text", "xmod"),
    *("mpnet", "longformer", "luke", "ibert", "esm", "lilt", "layoutlmv3", "markuplm"),
}
_WITH_SEGMENTS = {
    *("bert", "convbert", "distilbert", "electra", "ernie", "layoutlm", "megatron-bert", "mobilebert", "nomic_bert"),
    *("squeezebert", "deberta", "deberta-v2", "fnet"),
}
_PAIR_ROLES = ("query", "document")
_ROTARY_SETTINGS = ("rope_parameters", "rope_theta", "global_rope_theta", "rotary_emb_base")


@dataclass(frozen=True)
class ModelFolder:
    """Made by `read_folder`. Any file may be missing, and its settings are then empty."""

    path: Path
    files: dict[str, Path]  # those present, by their names in a Hugging Face repository
    config: dict[str, Any]
    tokenizer_config: dict[str, Any]
    image_file: Path | None  # the one that holds `image_config`
    image_config: dict[str, Any]
    sentence: SentenceConfig

    @property
    def model_type(self) -> str:
        return str(self.config.get("model_type") or "")

    @property
    def architecture(self) -> str:
        """Such as "BertForTokenClassification"; empty if config.json names none."""
        names = self.config.get("architectures")
        return str(names[0] if isinstance(names, list) else names) if names else ""

    @property
    def multi_label(self) -> bool:
        return self.config.get("problem_type") == "multi_label_classification"

    @property
    def is_regression(self) -> bool:
        return self.config.get("problem_type") == "regression"

    @property
    def is_language_model(self) -> bool:
        return self.architecture.endswith(("ForCausalLM", "LMHeadModel"))

    @property
    def is_masked_language_model(self) -> bool:
        return self.architecture.endswith("ForMaskedLM")

    @property
    def may_rerank(self) -> bool:
        """Whether CrossEncoder would run it, and not one of transformers' pipelines."""
        has_one_label = isinstance(names := self.config.get("id2label"), dict) and len(names) == 1
        return self.sentence.is_cross_encoder or (has_one_label and not self.is_regression) or bool(self.answer_tokens)

    @property
    def has_own_code(self) -> bool:
        own = self.config.get("auto_map")
        return isinstance(own, dict) and any(name.startswith(("AutoModel", "AutoConfig")) for name in own)

    @property
    def has_tokenizer(self) -> bool:
        return any(name in self.files for name in (TOKENIZER, *VOCABULARIES))

    @property
    def has_built_tokenizer(self) -> bool:
        """Whether tokenizer.json is what transformers has built, so that nothing depends on a class any more."""
        settings = self.tokenizer_config
        is_whole = (
            settings.keys() >= {"model_input_names", "truncation_side"} and "added_tokens_decoder" not in settings
        )
        return is_whole and settings.get("tokenizer_class") == PLAIN_CLASS

    @property
    def has_segments(self) -> bool:
        """For a tokenizer without settings: whether transformers' class for this type of model gives segment ids."""
        return not self.model_type or self.model_type in _WITH_SEGMENTS

    @property
    def files_without_tokenizer(self) -> dict[str, Path]:
        return {name: path for name, path in self.files.items() if name not in TOKENIZER_FILES}

    @property
    def chat_template(self) -> str | None:
        if CHAT_TEMPLATE in self.files:
            return read_text(self.files[CHAT_TEMPLATE])
        stated = self.tokenizer_config.get("chat_template")
        if isinstance(stated, list):  # several, by name
            named = {each.get("name"): each.get("template") for each in stated if isinstance(each, dict)}
            stated = named.get("default", "{{ raise_exception('none of its templates is named default') }}")
        return None if stated is None else str(stated)

    @property
    def answer_tokens(self) -> tuple[int | str, ...]:
        """Of a language model that reranks: the token for yes, and that for no if its logit is subtracted."""
        if module := self.sentence.module("LogitScore"):
            ids = [module.config.get(f"{answer}_token_id") for answer in ("true", "false")]
            if not isinstance(ids[0], int) or not isinstance(ids[1], int | None):
                raise damaged(module.folder / CONFIG, "its true_token_id and false_token_id are not token ids")
            return tuple(id for id in ids if id is not None)
        # CrossEncoder would take any language model for a reranker. Here its template must have been written for that.
        is_bare = self.is_language_model and not self.sentence.modules
        names_roles = is_bare and all(re.search(f"[\"']{role}[\"']", self.chat_template or "") for role in _PAIR_ROLES)
        return ("yes", "no") if names_roles else ()

    @property
    def changing_rotation(self) -> tuple[str, int] | None:
        """The kind of RoPE whose frequencies change with a text's length, and up to how many tokens they do not."""
        stated = self.config.get("rope_parameters") or self.config.get("rope_scaling")
        by_layer_type = [stated, *stated.values()] if isinstance(stated, dict) else []
        for each in (each for each in by_layer_type if isinstance(each, dict)):
            kind, settings = each.get("rope_type") or each.get("type"), each | self.config
            if kind == "dynamic":
                return kind, _length(CONFIG, settings, "max_position_embeddings") or 0
            if kind in ("longrope", "su"):
                limit = _length(CONFIG, settings, "original_max_position_embeddings", "max_position_embeddings")
                return kind, limit or 0
        return None

    @property
    def attention_heads(self) -> int | None:
        stated = map(self.config.get, ("num_attention_heads", "n_head", "n_heads", "num_heads"))
        return next((heads for heads in stated if isinstance(heads, int) and heads > 0), None)

    @property
    def pad_id(self) -> int:
        if self.model_type == "mpnet":  # its embeddings do not read the setting
            return 1
        stated = self.config.get("pad_token_id")
        if isinstance(stated, int) and stated >= 0:
            return stated
        return 1 if self.model_type in _POSITIONS_AFTER_PAD else 0

    @property
    def first_position(self) -> int:
        return self.pad_id + 1 if self.model_type in _POSITIONS_AFTER_PAD else 0

    @property
    def max_tokens(self) -> int:
        """The length that the files state, but no more than the model has positions for."""
        positions = _length(CONFIG, self.config, "max_position_embeddings", "n_positions")
        room = positions and positions - self.first_position
        sentence_settings = {"max_seq_length": self.sentence.max_tokens}
        for_sentences = _length("sentence_bert_config.json", sentence_settings, "max_seq_length")
        stated = for_sentences or _length(TOKENIZER_CONFIG, self.tokenizer_config, "model_max_length", "max_len")
        if not stated or not room:
            return stated or room or _DEFAULT_MAX_TOKENS
        # Rotary and relative positions have no table to run out of. sentence-transformers stops at `positions` anyway.
        rotary = any(self.config.get(name) for name in _ROTARY_SETTINGS)
        relative = self.config.get("position_biased_input") is False or self.model_type in ("t5", "mt5")
        may_go_past = (rotary or relative) and (for_sentences or not (self.sentence.is_embedder or self.may_rerank))
        return stated if may_go_past else min(stated, room)

    def labels(self, classes: int) -> tuple[str, ...] | None:
        """The names of a classifier's classes or a scorer's values; None for any other model."""
        names = self.config.get("id2label")
        names_each = isinstance(names, dict) and len(names) == classes
        if self.sentence.is_cross_encoder and self.sentence.modules:  # config.json may not know of this head
            names = names if names_each else None
        elif not (any(kind in self.architecture for kind in _CLASSIFIERS) if self.architecture else names_each):
            return None
        if not isinstance(names, dict):
            return tuple(f"LABEL_{index}" for index in range(classes))
        if names.keys() != set(map(str, range(classes))):
            counts = f"names {len(names)} labels, and the graph has {classes} classes, numbered from 0"
            remedy = "use the config.json that was exported with it"
            raise SoonerError(f"{self.files[CONFIG]} {counts}; {remedy}", "bad_model")
        return tuple(str(names[str(index)]) for index in range(classes))


def read_folder(folder: Path) -> ModelFolder:
    """`folder` is the one that holds the graph or the checkpoint. A damaged file raises `bad_model`."""
    files = present_files(folder)
    config = read_object(files.get(CONFIG))
    sentence = read_sentence_config(files, config)
    # transformers 5 nests the image processor's settings in those of the whole processor, which then count.
    image_file = files.get(PROCESSOR_CONFIG)
    image_config = read_object(image_file).get("image_processor")
    if not isinstance(image_config, dict):
        image_file, image_config = files.get(IMAGE_CONFIG), read_object(files.get(IMAGE_CONFIG))
    return ModelFolder(
        path=folder.absolute(),
        files=files,
        config=config,
        tokenizer_config=read_object(files.get(TOKENIZER_CONFIG)) | sentence.tokenizer_settings,
        image_file=image_file,
        image_config=image_config,
        sentence=sentence,
    )


def present_files(folder: Path) -> dict[str, Path]:
    """`ModelFolder.files`, also for a folder that cannot be read."""
    files: dict[str, Path] = {}
    for name, path in candidate_files(folder):
        if name not in files and os.path.lexists(path):
            files[name] = path
    return files


def candidate_files(folder: Path) -> list[tuple[str, Path]]:
    """Each name with each path that it may have, the first choice first."""
    folder = folder.absolute()
    nested = folder.name == "onnx" or folder.name.isdigit()  # the files may also be above these
    candidates = []
    for place in (folder, folder.parent) if nested else (folder,):
        model_folder, of_modules = listed_files(place)
        candidates += [
            (name, path / name) for path in dict.fromkeys([model_folder, place]) for name in DESCRIBING_FILES
        ]
        candidates += [(name, place / name) for name in of_modules]
    return candidates


def _length(file: str, settings: dict[str, Any], *names: str) -> int | None:
    """The first of these settings that sets a limit."""
    for name in names:
        value = settings.get(name)
        if not isinstance(value, int | float | None):
            raise damaged(Path(file), f"its {name} is not a number")
        if value and 1 <= value < _UNLIMITED:
            return int(value)
    return None
