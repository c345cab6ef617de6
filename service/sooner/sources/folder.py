"""The one reader of a model folder: what its JSON files say, as transformers and sentence-transformers read them."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sooner.errors import SoonerError
from sooner.sources.json_files import damaged, read_object
from sooner.sources.sentence_config import SENTENCE_FILES, SentenceConfig, module_files, read_sentence_config

CONFIG, IMAGE_CONFIG = "config.json", "preprocessor_config.json"
TOKENIZER, TOKENIZER_CONFIG = "tokenizer.json", "tokenizer_config.json"
SPECIAL_TOKENS, ADDED_TOKENS = "special_tokens_map.json", "added_tokens.json"
WORD_LIST, BPE_VOCABULARY, BPE_MERGES = "vocab.txt", "vocab.json", "merges.txt"  # in place of tokenizer.json
SENTENCEPIECE_FILES = ("spiece.model", "spm.model", "sentencepiece.bpe.model", "tokenizer.model")
TOKENIZER_FILES = (TOKENIZER, TOKENIZER_CONFIG, SPECIAL_TOKENS, ADDED_TOKENS, WORD_LIST, BPE_VOCABULARY, BPE_MERGES)
# With those of sentence-transformers' modules, these are all the files but the weights that an answer depends on.
DESCRIBING_FILES = (CONFIG, IMAGE_CONFIG, *TOKENIZER_FILES, *SENTENCEPIECE_FILES, *SENTENCE_FILES)

_DEFAULT_MAX_TOKENS = 512
_UNLIMITED = 1 << 24  # transformers writes 1e30 for "no limit"
_CLASSIFIERS = ("ForSequenceClassification", "ForTokenClassification", "ForImageClassification")
# The model types that number their positions from the pad id + 1, as RoBERTa does.
_POSITIONS_AFTER_PAD = {
    *("roberta", "roberta-prelayernorm", "xlm-roberta", "xlm-roberta-xl", "camembert", "data2vec-text", "xmod"),
    *("mpnet", "longformer", "luke", "ibert", "esm", "lilt", "layoutlmv3", "markuplm"),
}
_ROTARY_SETTINGS = ("rope_parameters", "rope_theta", "global_rope_theta", "rotary_emb_base")


@dataclass(frozen=True)
class ModelFolder:
    """Made by `read_folder`. Any file may be missing, and its settings are then empty."""

    files: dict[str, Path]  # those present, by their names in a Hugging Face repository
    config: dict[str, Any]
    tokenizer_config: dict[str, Any]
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
    def has_tokenizer(self) -> bool:
        return any(name in self.files for name in (TOKENIZER, WORD_LIST, BPE_VOCABULARY, *SENTENCEPIECE_FILES))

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
        may_go_past = (rotary or relative) and (for_sentences or not self.sentence.is_embedder)
        return stated if may_go_past else min(stated, room)

    def labels(self, classes: int) -> tuple[str, ...] | None:
        """The names of a classifier's classes; None for any other model."""
        names = self.config.get("id2label")
        if self.architecture:
            classifies = any(kind in self.architecture for kind in _CLASSIFIERS)
        else:
            classifies = isinstance(names, dict) and len(names) == classes
        if not classifies or self.config.get("problem_type") == "regression":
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
    return ModelFolder(
        files=files,
        config=config,
        tokenizer_config=read_object(files.get(TOKENIZER_CONFIG)) | sentence.tokenizer_settings,
        image_config=read_object(files.get(IMAGE_CONFIG)),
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
        model_folder, of_modules = module_files(place)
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
