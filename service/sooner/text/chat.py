"""A model's chat template, applied as transformers and sentence-transformers apply it.

A template is a stranger's program. Jinja's sandbox keeps it from reaching anything, but not from looping or from
filling the memory. So it runs in a small process of its own, `python -m sooner.text.chat`, with limits on both. That
process reads a line of JSON with the template, and then answers each line of conversations with a line of texts.
"""

import contextlib
import json
import os
import re
import resource
import signal
import subprocess
import sys
import threading
import weakref
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple, NoReturn

from sooner.errors import SoonerError

_MAX_SECONDS = 1  # of CPU time, for one call
_MAX_BYTES = 1 << 30
_MAX_ADDED_CHARACTERS = 1 << 20  # to one conversation
_ROLES = {1: ("user",), 2: ("query", "document")}
# If the folder does not state the format, sentence-transformers takes these for signs of contents in parts.
_SIGNS_OF_PARTS = ("content[0]", ".type", "'type'", '"type"', "message.content[")
_GENERATION_TAG = re.compile(r"(\{%[-+]?\s*)(end)?generation(?=\s*[-+]?%\})")


class Prompt(NamedTuple):
    text: str = ""
    task: str | None = None  # "query" or "document": what sentence-transformers tells an embedder's template


class ChatTemplate:
    """Safe to call from several threads."""

    def __init__(self, source: str, variables: Mapping[str, Any], format: str | None) -> None:
        self.source, self.variables = source, {"add_generation_prompt": False, **variables}
        has_parts = any(sign in source for sign in _SIGNS_OF_PARTS)
        self.in_parts = has_parts if format in (None, "auto") else format == "structured"
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._owner = 0  # a forked process needs one of its own

    def render(self, rows: Sequence[tuple[str, ...]], prompt: Prompt) -> list[str]:
        """A text is the user's message, a pair is a query and a document, and the prompt is the system's message."""
        system = [self._message("system", prompt.text)] if prompt.text else []
        conversations = [[*system, *map(self._message, _ROLES[len(row)], row)] for row in rows]
        with self._lock:
            answer = self._exchange([{"task": prompt.task} if prompt.task else {}, conversations])
        if isinstance(answer, str):
            raise SoonerError(f"the model's chat template {answer}", "bad_value")
        return answer

    def check_carries(self, count: int, prompt: Prompt) -> None:
        """That each of a row's `count` texts reaches the model."""
        row = ("alpha", "beta")[:count]
        varied = [(*row[:at], "Something else", *row[at + 1 :]) for at in range(count)]
        usual, *others = self.render([row, *varied], prompt)
        if usual in others:
            role = _ROLES[count][others.index(usual)]
            raise SoonerError(f"the model's chat template leaves out the message of the role {role!r}", "bad_value")

    def _message(self, role: str, text: str) -> dict[str, Any]:
        return {"role": role, "content": [{"type": "text", "text": text}] if self.in_parts else text}

    def _exchange(self, call: list[Any]) -> list[str] | str:
        """From further variables and the conversations to the texts, or to what went wrong."""
        lines = [call]
        if self._process is None or self._owner != os.getpid() or self._process.poll() is not None:
            pipe, command = subprocess.PIPE, [sys.executable, "-P", "-m", __name__]
            self._process = subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, start_new_session=True
            )
            self._owner = os.getpid()
            weakref.finalize(self, _end, self._process, self._owner)
            lines.insert(0, [self.source, self.variables])
        process, self._process = self._process, None  # it is kept only if no answer is left unread
        assert process.stdin and process.stdout  # noqa: PT018
        try:
            process.stdin.write("".join(f"{json.dumps(line)}\n" for line in lines).encode())
            process.stdin.flush()
            answer: list[str] | str = json.loads(process.stdout.readline())
        except (OSError, ValueError):
            status = _end(process, self._owner)
            if status == -signal.SIGPROF:
                return f"did not finish in {_MAX_SECONDS} s"
            return f"could not be run: its process ended with status {status}"
        self._process = process
        return answer


def _end(process: subprocess.Popen[bytes], owner: int) -> int | None:
    if owner != os.getpid():
        return None
    with contextlib.suppress(OSError), process:  # leaving it closes the pipes, and waits
        process.kill()
    return process.returncode


def _compile(source: str) -> Any:
    """With what transformers gives a template."""
    from jinja2.exceptions import SecurityError, TemplateError
    from jinja2.sandbox import ImmutableSandboxedEnvironment

    class Environment(ImmutableSandboxedEnvironment):
        def unsafe_undefined(self, obj: Any, attribute: str) -> NoReturn:
            raise SecurityError(f"it reaches for the attribute {attribute!r}")

    def raise_exception(message: str) -> NoReturn:
        raise TemplateError(message)

    def tojson(value: Any, ensure_ascii: bool = False, **options: Any) -> str:
        return json.dumps(value, ensure_ascii=ensure_ascii, **options)

    environment = Environment(trim_blocks=True, lstrip_blocks=True, extensions=["jinja2.ext.loopcontrols"])
    environment.filters["tojson"] = tojson
    environment.globals |= {
        "raise_exception": raise_exception,
        "strftime_now": lambda form: datetime.now().strftime(form),
    }
    # These tags mark what a model is trained on, and change no text.
    return environment.from_string(_GENERATION_TAG.sub(lambda tag: tag[1] + ("endif" if tag[2] else "if true"), source))


def _serve() -> None:
    with contextlib.suppress(ValueError, OSError):  # the limit may be lower already
        resource.setrlimit(resource.RLIMIT_AS, (_MAX_BYTES, _MAX_BYTES))
    _compile("")  # importing Jinja is not the template's time
    source, variables = json.loads(sys.stdin.readline())
    template = None
    for line in sys.stdin:
        signal.setitimer(signal.ITIMER_PROF, _MAX_SECONDS)  # its signal ends the process
        answer: list[str] | str
        try:
            template = template or _compile(source)
            further, conversations = json.loads(line)
            given = further | variables | {"tools": None, "documents": None}
            answer = [template.render(given, messages=each) for each in conversations]
            if max(map(len, answer)) > 4 * len(line) + _MAX_ADDED_CHARACTERS:
                answer = f"adds over {_MAX_ADDED_CHARACTERS:,} characters"
        except Exception as error:  # a template can raise any
            answer = f"fails ({type(error).__name__}: {str(error)[:200]})"
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    _serve()
