"""Every setting of the server. Each field is a flag of `sooner serve` and a SOONER_* variable."""

import re
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from sooner.jobs.settings import JobSettings
from sooner.storage import default_data_dir

_MIB = 1 << 20


class Settings(JobSettings, BaseSettings):
    model_config = SettingsConfigDict(env_prefix="SOONER_", env_ignore_empty=True, allow_inf_nan=False, extra="forbid")

    host: str = Field("127.0.0.1", description="The address to listen on.")
    port: int = Field(8000, ge=0, le=65535, description="The port to listen on; 0 picks a free one.")
    root_path: str = Field("", description="The path prefix that a proxy in front removes, such as /sooner.")
    data_dir: Path = Field(
        default_factory=default_data_dir,
        description="Where jobs, matrices and what was learnt are kept; by default ~/.local/share/sooner.",
    )
    threads: int | None = Field(None, ge=1, description="Threads for a model; by default the CPU quota.")
    decision: Literal["argmax", "threshold", "value"] | None = Field(
        None, description="argmax, threshold or value, for every model; by default from its graph or NAME.toml."
    )
    pooling: str | None = Field(None, description="mean, cls, lasttoken, ...: for an encoder that names no pooling.")
    calibrate: bool = Field(
        False, description="Calibrate each uncalibrated text model in the background, on made-up texts: no guarantee."
    )
    learn: bool = Field(True, description="Learn error bars from the rows served, and audit them.")
    reload_seconds: float = Field(1, ge=0, description="How often to look for new and replaced models; 0: never.")

    api_key: SecretStr | None = None
    allow_origins: Annotated[tuple[str, ...], NoDecode] = Field(
        (), description="Other sites whose pages may call the server, with commas between them; * for any."
    )

    max_body_bytes: int = Field(32 * _MIB, ge=1, description="The largest request body, once unpacked.")
    max_message_bytes: int = Field(16 * _MIB, ge=1, description="The largest WebSocket message.")
    max_buffered_bytes: int = Field(256 * _MIB, ge=1, description="The most that large requests may hold together.")
    max_rows: int = Field(65_536, ge=1, description="The most rows in a request.")
    max_tokens: int = Field(1 << 21, ge=1, description="The most tokens in a request, all its texts together.")
    max_answer_bytes: int = Field(128 * _MIB, ge=1, description="The largest answer, as estimated before computing.")
    max_depth: int = Field(32, ge=2, description="The deepest nesting of JSON.")
    max_in_flight: int = Field(256, ge=1, description="The most requests in flight on one WebSocket.")
    max_connections: int = Field(4096, ge=1, description="The most open connections.")
    queue_limit: int = Field(1024, ge=1, description="The most predictions and searches that may wait or run.")
    idle_seconds: float = Field(75, gt=0, description="How long a client may neither send nor read.")
    keep_alive_seconds: float = Field(15, gt=0, description="The time between pings on a quiet stream.")
    shutdown_seconds: float = Field(8, ge=1, description="The longest time from SIGTERM to exit.")

    metrics: bool = Field(True, description="Serve Prometheus metrics at /metrics.")
    access_log: bool = Field(True, description="Log a line for each request.")
    log_format: Literal["text", "json"] = Field("text", description="text or json.")
    log_level: Literal["debug", "info", "warning", "error"] = Field(
        "info", description="debug, info, warning or error."
    )

    @field_validator("port", mode="before")
    @classmethod
    def _ignore_service_link(cls, value: object) -> object:
        """Kubernetes sets SOONER_PORT=tcp://… in every pod beside a service named sooner."""
        return cls.model_fields["port"].default if str(value).startswith("tcp://") else value

    @field_validator("root_path")
    @classmethod
    def _check_prefix(cls, value: str) -> str:
        if not re.fullmatch(r"[\w.~/-]*", value, re.ASCII):
            raise ValueError(f"{value!r} is not a path prefix; give one such as /sooner")
        return f"/{value.strip('/')}".rstrip("/")

    @field_validator("api_key", mode="before")
    @classmethod
    def _trim_key(cls, value: object) -> object:
        """A key read from a file often ends in a line break, which no header can carry."""
        return (value.strip() or None) if isinstance(value, str) else value

    @field_validator("allow_origins", mode="before")
    @classmethod
    def _split_origins(cls, value: object) -> object:
        if not isinstance(value, str):
            return value
        origins = [origin.strip().rstrip("/").lower() for origin in value.split(",") if origin.strip()]
        for origin in origins:
            parts = urlsplit(origin)
            if origin != "*" and (not parts.scheme or not parts.netloc or parts.path):
                raise ValueError(f"{origin!r} is not an origin; give scheme and host, as in https://app.example.com")
        return origins
