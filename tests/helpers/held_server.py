"""The real server, except that a test can hold up its loading and its computing for as long as it likes.

Run as `python held_server.py FOLDER serve ...`. While FOLDER holds a file named `load`, `job`, `1`, `2` or `3`,
loading, the job workers or that resolution wait. Each resolution that begins adds a line to FOLDER/runs. A pass whose
input `x` holds POISON fails, as with a fault in the kernel. While there is a file named `tokens`, a request whose first
text is ENDLESS goes on tokenizing, step after step.
"""

import sys
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from sooner import cli
from sooner.jobs.workers import ThreadWorker
from sooner.predict.loading import Converted
from sooner.text.tokenizer import Tokenizer

POISON = 12345
ENDLESS = "go " * 400


class Brake:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.program = [sys.executable, __file__, str(folder)]

    @contextmanager
    def holding(self, step):
        """Yields a function that ends the hold early."""
        (self.folder / "runs").write_text("")
        (self.folder / str(step)).touch()
        release = partial((self.folder / str(step)).unlink, missing_ok=True)
        try:
            yield release
        finally:
            release()

    def runs(self):
        """The resolutions begun since the last `holding`."""
        return [int(line) for line in (self.folder / "runs").read_text().split()]

    def wait(self, step):
        while (self.folder / str(step)).exists():
            time.sleep(0.005)


class HeldProgram:
    def __init__(self, program, brake):
        self._program = program
        self._brake = brake

    def __getattr__(self, name):
        return getattr(self._program, name)

    def run(self, inputs, resolution, carry):
        with (self._brake.folder / "runs").open("a") as runs:
            print(resolution, file=runs)
        self._brake.wait(resolution)
        if "x" in inputs and (inputs["x"] == POISON).any():
            raise IndexError("poison")
        return self._program.run(inputs, resolution, carry)


def main():
    brake = Brake(sys.argv.pop(1))

    def load_held(converted, fitted=None, program=Converted.program):
        brake.wait("load")
        return HeldProgram(program(converted, fitted), brake)

    def run_held(worker, assignment, run=ThreadWorker.run):
        brake.wait("job")
        return run(worker, assignment)

    def encode_held(tokenizer, x, *, encode=Tokenizer.encode, on_tokens=None, **options):
        while isinstance(x, list) and x[:1] == [ENDLESS] and (brake.folder / "tokens").exists():
            on_tokens(0)
            time.sleep(0.002)
        return encode(tokenizer, x, on_tokens=on_tokens, **options)

    Converted.program, ThreadWorker.run, Tokenizer.encode = load_held, run_held, encode_held
    cli.main()


if __name__ == "__main__":
    main()
