"""A transformers checkpoint as the peers get it. It is exported here, so that their answers owe nothing to Sooner."""

import importlib
import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import huggingface_hub

Head = Literal["mean", "cls", "lasttoken", "labels", "tags", "score", "yes-or-no"]

JUDGE_PROMPT = (
    "<|im_start|>system\nYou are given a question and a passage. Say whether the passage answers the question. "
    "Reply with one word, yes or no.<|im_end|>\n"
    "<|im_start|>user\nQuestion: {query}\nPassage: {document}<|im_end|>\n<|im_start|>assistant\n"
)
_CLASSES = {
    "labels": "AutoModelForSequenceClassification",
    "score": "AutoModelForSequenceClassification",
    "tags": "AutoModelForTokenClassification",
    "yes-or-no": "AutoModelForCausalLM",
}
_TRACED_TEXTS = ["A short one.", "And a sentence that is rather longer."]


@dataclass(frozen=True)
class Checkpoint:
    name: str
    source: str  # ORG/NAME on the hub, or a folder
    head: Head  # a pooling, or what the logits mean
    max_tokens: int = 512

    @property
    def embeds(self) -> bool:
        return self.head not in _CLASSES

    @property
    def ranks(self) -> bool:
        return self.head in ("score", "yes-or-no")

    @property
    def is_chat_model(self) -> bool:
        """Its own files do not say how to embed or rank with it."""
        return self.head in ("lasttoken", "yes-or-no")

    def files(self) -> Path:
        if Path(self.source).is_dir():
            return Path(self.source)
        patterns = ["*.json", "*.txt", "model.safetensors"]
        return Path(huggingface_hub.snapshot_download(self.source, allow_patterns=patterns))


def export(checkpoint: Checkpoint, target: Path) -> None:
    """A graph with one output, which is each row's vector, logits or score. Its tokenizer is written beside it."""
    torch, transformers = map(importlib.import_module, ("torch", "transformers"))
    files, head = checkpoint.files(), checkpoint.head
    tokenizer = transformers.AutoTokenizer.from_pretrained(files, padding_side="right")
    tokenizer.backend_tokenizer.save(str(target.with_name("tokenizer.json")))
    loader = getattr(transformers, _CLASSES.get(head, "AutoModel"))
    model = loader.from_pretrained(files, attn_implementation="eager", dtype=torch.float32).eval()
    model.config.use_cache = False
    model.config.to_json_file(target.with_name("config.json"), use_diff=False)
    typed = getattr(model.config, "type_vocab_size", 0) > 1
    example = dict(tokenizer(_TRACED_TEXTS, padding=True, return_tensors="pt", return_token_type_ids=typed))

    def forward(*tensors: Any) -> Any:
        inputs = dict(zip(example, tensors, strict=True))
        if head in ("labels", "score", "tags"):
            return model(**inputs).logits
        states, mask = model.base_model(**inputs).last_hidden_state, inputs["attention_mask"]
        if head == "mean":
            pooled = (states * mask[..., None]).sum(1)
        elif head == "cls":
            pooled = states[:, 0]
        else:
            pooled = states.gather(1, (mask.sum(1) - 1)[:, None, None].expand(-1, 1, model.config.hidden_size))[:, 0]
        if head == "yes-or-no":
            yes, no = model.lm_head.weight[tokenizer.convert_tokens_to_ids(["yes", "no"])]
            return (pooled * (yes - no)).sum(1, keepdim=True)
        return torch.nn.functional.normalize(pooled)

    module = torch.nn.ModuleDict({"model": model}).eval()
    module.forward = forward
    axes = {name: {0: "rows", 1: "tokens"} for name in example}
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):  # the tracer warns of every shape that it reads
        torch.onnx.export(
            module,
            tuple(example.values()),
            str(target),
            input_names=list(example),
            output_names=["output"],
            dynamic_axes=axes | {"output": axes["input_ids"] if head == "tags" else {0: "rows"}},
            opset_version=17,
            dynamo=False,
        )


def write_sentence_folder(checkpoint: Checkpoint, folder: Path) -> None:
    """A chat model as sentence-transformers saves an embedder or a reranker made of one, such as Qwen3's."""
    files = checkpoint.files()
    folder.mkdir()
    for name in "model.safetensors", "config.json", "tokenizer.json":
        (folder / name).symlink_to((files / name).resolve())
    tokenizer_config = json.loads((files / "tokenizer_config.json").read_bytes())
    tokenizer_config.pop("chat_template", None)
    written: dict[str, Any] = {"tokenizer_config.json": tokenizer_config}
    if checkpoint.embeds:
        modules = {"": "models.Transformer", "1_Pooling": "models.Pooling", "2_Normalize": "models.Normalize"}
        width = json.loads((files / "config.json").read_bytes())["hidden_size"]
        written["1_Pooling/config.json"] = {"embedding_dimension": width, "pooling_mode": "lasttoken"}
        written["sentence_bert_config.json"] = {"max_seq_length": checkpoint.max_tokens}
    else:
        modules = {"": "models.Transformer", "1_LogitScore": "cross_encoder.modules.logit_score.LogitScore"}
        vocabulary = json.loads((files / "tokenizer.json").read_bytes())["model"]["vocab"]
        logits = {"method": "forward", "method_output_name": "logits"}
        written["1_LogitScore/config.json"] = {"true_token_id": vocabulary["yes"], "false_token_id": vocabulary["no"]}
        written["config_sentence_transformers.json"] = {"model_type": "CrossEncoder"}
        written["sentence_bert_config.json"] = {
            "transformer_task": "text-generation",
            "modality_config": {"text": logits, "message": logits | {"format": "flat"}},
            "module_output_name": "causal_logits",
            "max_seq_length": checkpoint.max_tokens,
        }
        content = '{{ messages | selectattr("role", "eq", "%s") | map(attribute="content") | first }}'
        template = JUDGE_PROMPT.format(query=content % "query", document=content % "document")
        (folder / "chat_template.jinja").write_text(template + "\n")  # Jinja drops one line break at the end
    written["modules.json"] = [
        {"idx": index, "name": str(index), "path": path, "type": f"sentence_transformers.{kind}"}
        for index, (path, kind) in enumerate(modules.items())
    ]
    for name, settings in written.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(json.dumps(settings, indent=2))
