"""Carry out a Dockerfile without Docker: a stage is a folder, and bubblewrap makes that folder a command's root.

This machine's system folders and Python stand in, read-only, for the base image. An instruction or a flag that is not
known here is an error, so that nothing is passed over in silence.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from string import Template

from dockerfile_parse import DockerfileParser

BUILDER = "65534:65534"  # stands in for root, and is not the image's user
_SYSTEM = ("/usr", "/bin", "/sbin", "/lib", "/lib64", "/etc", "/sys", sys.base_prefix)
_BASE_PATH = f"{sys.base_prefix}/bin:/usr/local/bin:/usr/bin:/bin"


@dataclass
class Stage:
    root: Path
    env: dict[str, str] = field(default_factory=lambda: {"PATH": _BASE_PATH, "HOME": "/tmp"})
    workdir: str = "/"
    user: str = BUILDER
    command: Sequence[str] = ()
    health_check: Sequence[str] = ()

    def path(self, inside: str) -> Path:
        return self.root / Path(self.workdir, inside).relative_to("/")

    def line(self, command: Sequence[str], env: Mapping[str, str], mounts: Sequence[str] = ()) -> list[str]:
        """The command line that runs `command` in this stage. All that it starts ends with it."""
        user, group = self.user.split(":")
        system = [word for folder in _SYSTEM for word in ("--ro-bind-try", folder, folder)]
        scratch = [word for folder in ("/tmp", "/dev/shm") for word in ("--perms", "1777", "--tmpfs", folder)]
        return [
            *("bwrap", "--bind", str(self.root), "/", "--dev", "/dev", "--proc", "/proc", *scratch),
            *("--dir", sys.base_prefix, *system, *mounts, "--unshare-pid", "--die-with-parent"),
            *("--chdir", self.workdir, "setpriv", "--reuid", user, "--regid", group, "--clear-groups"),
            *("env", "-i", *(f"{name}={value}" for name, value in {**self.env, **env}.items()), *command),
        ]


def build(checkout: Path, work: Path, wheels: Path) -> dict[str, Stage]:
    """Every stage by name. pip finds its packages in `wheels`."""
    context = _copy_context(checkout, work / "context")
    stages: dict[str, Stage] = {}
    for step in DockerfileParser(str(checkout / "Dockerfile")).structure:
        value = step["value"]
        match step["instruction"]:
            case "FROM":
                base, _, name = value.split()
                stage = stages[name] = _derive(stages.get(base), work / name)
            case "ENV":
                pairs = (word.split("=", 1) for word in shlex.split(value))
                stage.env = stage.env | {name: Template(text).substitute(stage.env) for name, text in pairs}
            case "WORKDIR":
                stage.workdir = value
                _make_folder(stage.path("."))
            case "COPY":
                *flags, source, target = value.split()
                options = dict(flag.split("=") for flag in flags)
                assert options.keys() <= {"--from", "--chown"}, f"cannot replay COPY {value}"
                origin = stages[options["--from"]].path(source) if "--from" in options else context / source
                _copy_folder(origin, stage.path(target), options.get("--chown", BUILDER))
            case "RUN":
                offline = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": "/wheels", "PIP_QUIET": "1"}
                offline["PIP_CONFIG_FILE"] = os.devnull
                mounts = ["--ro-bind", str(wheels), "/wheels"]
                subprocess.run(stage.line(["sh", "-c", value], offline, mounts), check=True)
            case "USER":
                stage.user = value
            case "CMD":
                stage.command = json.loads(value)
            case "HEALTHCHECK":
                stage.health_check = json.loads(value.partition(" CMD ")[2])
            case other:
                assert other in ("COMMENT", "EXPOSE", "VOLUME"), f"cannot replay {other}"
    return stages


def _copy_context(checkout: Path, context: Path) -> Path:
    """What .dockerignore lets through. It must leave out all, let some names in, and leave out parts of those."""
    everything, *rules = (checkout / ".dockerignore").read_text().split()
    assert everything == "*"
    context.mkdir()
    for rule in rules:
        if rule.startswith("!"):
            subprocess.run(["cp", "-a", checkout / rule[1:], context], check=True)
        else:
            subprocess.run(["rm", "-rf", "--", *context.glob(rule)], check=True)
    return context


def _derive(parent: Stage | None, root: Path) -> Stage:
    if parent is None:
        _make_folder(root)
        return Stage(root)
    subprocess.run(["cp", "-a", "--link", parent.root, root], check=True)
    return replace(parent, root=root)


def _make_folder(folder: Path) -> None:
    if not folder.exists():
        _make_folder(folder.parent)
        folder.mkdir()
        os.chown(folder, *map(int, BUILDER.split(":")))


def _copy_folder(origin: Path, target: Path, owner: str) -> None:
    _make_folder(target.parent)
    shutil.copytree(origin, target, symlinks=True, dirs_exist_ok=True, copy_function=os.link)
    subprocess.run(["chown", "-hR", owner, target], check=True)
