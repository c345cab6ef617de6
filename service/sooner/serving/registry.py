"""The models that are served, and finding one by a name that a request gives."""

import difflib
from collections.abc import Collection, Sequence
from typing import NamedTuple

from sooner.errors import SoonerError
from sooner.predict.model import Model


class Served(NamedTuple):
    model: Model
    version: str
    hub_id: str | None = None  # ORG/NAME, perhaps with @REVISION


class Registry:
    """`ModelLoader` fills it, and any thread may look models up. A request keeps the model that it began with."""

    def __init__(self) -> None:
        self.loaded = False  # whether every model has been tried once
        self.named: Collection[str] = ()  # the models that the user asked for one by one
        self.faults: dict[str, str] = {}  # for each name that was found and is not served, why
        self._served: dict[str, list[Served]] = {}  # the highest version first

    @property
    def models(self) -> list[Model]:
        return [versions[0].model for _, versions in sorted(self._served.copy().items())]

    @property
    def missing(self) -> list[str]:
        """The server is not ready without these."""
        return sorted(name for name in self.named if name not in self._served)

    def get(self, name: str) -> Model:
        """`name` is the served one, or the hub's ORG/NAME."""
        return self.versions(name)[0].model

    def only(self, tasks: Sequence[str], how_to_name: str) -> Model:
        """The model for a request that names none: the only one that serves any of these tasks, or else has one."""
        if not self.loaded:
            raise still_loading()
        models = self.models
        suited = [model for model in models if any(map(model.task.serves, tasks))]
        if len(suited) > 1:
            suited = [model for model in suited if model.task.name in tasks] or suited
        if len(suited) == 1:
            return suited[0]
        wanted = " or ".join(tasks)
        if suited:
            names = ", ".join(model.name for model in suited[:50])
            fault = f"several models for {wanted} are served"
            raise SoonerError(f"{fault}; name one of them: {names}. Give it {how_to_name}", "bad_option")
        served = ", ".join(map(_with_task, models[:50])) or "none"
        raise SoonerError(f"no model for {wanted} is served; the models are: {served}", "wrong_task")

    def find(self, name: str, version: str | None = None) -> Served:
        """Without a `version`, the highest one."""
        versions = self.versions(name)
        for served in versions:
            if version in (None, served.version):
                return served
        listed = " and ".join(served.version for served in versions)
        raise SoonerError(f"model {name!r} is served in version {listed}, not {str(version)[:40]!r}", "unknown_version")

    def versions(self, name: str) -> list[Served]:
        versions = self._served.get(name) or self._by_hub_id(name)
        if not versions:
            raise self._not_served(name)
        return versions

    def served_as(self, name: str) -> list[Served]:
        """The versions under this very name, if any."""
        return self._served.get(name, [])

    def serve(self, name: str, versions: list[Served]) -> None:
        if versions:
            self._served[name] = sorted(versions, key=lambda served: -int(served.version))
        else:
            self._served.pop(name, None)

    def close(self) -> None:
        for versions in self._served.copy().values():
            for served in versions:
                served.model.close()

    def _by_hub_id(self, hub_id: str) -> list[Served]:
        """The revision may be left out, unless several are served."""
        wanted = hub_id.removeprefix("hf:")
        by_id = {versions[0].hub_id: versions for versions in self._served.copy().values()}
        if wanted in by_id:
            return by_id[wanted]
        revisions = [each for each in by_id if each and each.partition("@")[0] == wanted]
        return by_id[revisions[0]] if len(revisions) == 1 else []

    def _not_served(self, name: str) -> SoonerError:
        if not self.loaded:
            return still_loading()
        if fault := self.faults.get(name):
            return SoonerError(f"model {name!r} {fault}", "unknown_model")
        names = sorted(self._served.copy())
        close = difflib.get_close_matches(name[:200], names, n=1)
        hint = f"did you mean {close[0]!r}? The" if close else "the"
        listed = ", ".join(names[:50]) or "none"
        return SoonerError(f"unknown model {name[:80]!r}; {hint} models are: {listed}", "unknown_model")


def _with_task(model: Model) -> str:
    return f"{model.name} ({': '.join(filter(None, [model.task.name, model.task.note]))})"


def still_loading() -> SoonerError:
    return SoonerError("the models are still loading; wait for /v2/health/ready", "not_ready")
