"""`sooner demo`."""

from functools import partial
from typing import Any

from sooner.cli.server_flags import settings_from, with_server_flags


@with_server_flags
def demo(**flags: Any) -> None:
    """Serve the shipped models, show a few real digits being refined, and keep serving.

    The options are those of `sooner serve`.
    """
    settings = settings_from(flags)
    if "log_level" not in settings.model_fields_set:
        settings = settings.model_copy(update={"log_level": "warning"})

    from sooner.cli.tour import show_tour
    from sooner.http.server import run_server
    from sooner.storage import SHIPPED

    key = settings.api_key.get_secret_value() if settings.api_key else None
    run_server(settings, [SHIPPED], partial(show_tour, api_key=key))
