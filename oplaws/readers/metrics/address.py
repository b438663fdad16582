"""The address of a server, and the credentials for it, which are kept out of every name and message."""

import base64
import hashlib
import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

from oplaws.errors import UsageError
from oplaws.options import ReadOptions
from oplaws.units import parse_duration

ENVIRONMENT = "OPLAWS_PROMETHEUS_"
TIMEOUT = 130.0  # Prometheus itself gives up on a query after two minutes
HIDDEN = "***"

# All up to the last @ is taken for credentials, since a password may hold a / or a ? that was not escaped.
_SOURCE = re.compile(r"prometheus\+(https?)://(?:(.*)@)?([^?#]*)(?:\?([^#]*))?(?:#.*)?", re.I | re.S)
_PAGES = re.compile(r"(/(api/v1(/query(_range)?)?|graph|query|vmui))?/*$")  # as copied from a browser
_TENANT_HEADERS = ("X-Scope-OrgID", "THANOS-TENANT")
_PAGE_SETTINGS = re.compile(r"g\d+\..*")


@dataclass(frozen=True)
class Address:
    """Where a server is, and what to send it."""

    name: str
    url: str
    parameters: tuple[tuple[str, str], ...] = field(repr=False)
    headers: Mapping[str, str] = field(repr=False)
    files: Mapping[str, str]  # those of ca_file, cert_file and key_file that were given
    secrets: tuple[str, ...] = field(repr=False)
    timeout: float  # seconds for which a reply is waited for

    def without_secrets(self, text: str) -> str:
        """What a server or a library said, which may quote the request."""
        for secret in sorted(filter(None, self.secrets), key=len, reverse=True):
            text = text.replace(secret, HIDDEN)
        return text


def is_server(source: str) -> bool:
    """Whether a source is meant for a server of metrics, even if it is mistyped."""
    return bool(re.match(r"prometheus(\+\w*)?:/", source, re.IGNORECASE))


def name(source: str) -> str:
    """The source as messages and the store have it, with no credentials and no query string."""
    scheme, _, place, _ = _parts(source)
    return f"prometheus+{scheme}://{place}"


def key(source: str, options: ReadOptions) -> str:
    """What tells one stream of samples from another. Credentials may change without changing it."""
    narrowing = sorted(pair for pair in parse_qsl(_parts(source)[3]) if pair[0].startswith("extra_"))
    identity = [name(source), sorted(options.match), _setting(options, "tenant"), narrowing]
    return hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:32]


def address(source: str, options: ReadOptions) -> Address:
    """Credentials come from the URL, or else the pipeline file, or else the environment."""
    scheme, userinfo, place, query = _parts(source)
    headers, secrets = _authorization(userinfo, options)
    if tenant := _setting(options, "tenant"):
        headers |= dict.fromkeys(_TENANT_HEADERS, tenant)
    if not all(value.isascii() and value.isprintable() for value in headers.values()):
        raise UsageError(f"{name(source)}: the token or the tenant has a character that no header can hold.")
    paths = {each: _setting(options, each) for each in ("ca_file", "cert_file", "key_file")}
    files = {each: os.path.expanduser(path) for each, path in paths.items() if path}
    for setting, path in files.items():
        _contents(path, setting)
    timeout = parse_duration(_setting(options, "timeout") or TIMEOUT, f"{ENVIRONMENT}TIMEOUT") or TIMEOUT
    parameters = tuple(pair for pair in parse_qsl(query) if not _PAGE_SETTINGS.fullmatch(pair[0]))
    secrets += tuple(value for label, value in parameters if not label.startswith("extra_"))
    return Address(name(source), f"{scheme}://{place}", parameters, headers, files, secrets, timeout)


def _parts(source: str) -> tuple[str, str, str, str]:
    found = _SOURCE.fullmatch(source)
    try:
        if found and (url := urlsplit(f"//{found[3]}")).hostname and url.port != 0:
            return found[1].lower(), found[2] or "", url.netloc + _PAGES.sub("", url.path), found[4] or ""
    except ValueError:
        pass
    raise UsageError(
        "A server's address is not understood. Write it like prometheus+http://localhost:9090, or "
        "prometheus+https://HOST/PREFIX."
    )


def _authorization(userinfo: str, options: ReadOptions) -> tuple[dict[str, str], tuple[str, ...]]:
    own_user, colon, own_password = userinfo.partition(":")
    user = unquote(own_user) or options.access.get("user", "")
    if not user and (token := _secret(options, "token")):
        return {"Authorization": f"Bearer {token}"}, (token,)
    if not (user := user or _setting(options, "user")):
        return {}, ()
    password = unquote(own_password) if colon else _secret(options, "password")
    encoded = base64.b64encode(f"{user}:{password}".encode(errors="surrogateescape")).decode()
    return {"Authorization": f"Basic {encoded}"}, (encoded, password or user, own_password)


def _setting(options: ReadOptions, setting: str) -> str:
    return options.access.get(setting) or os.environ.get(ENVIRONMENT + setting.upper(), "")


def _secret(options: ReadOptions, setting: str) -> str:
    value = os.environ.get(ENVIRONMENT + setting.upper(), "")
    if f"{setting}_file" in options.access or (not value and _setting(options, f"{setting}_file")):
        value = _contents(_setting(options, f"{setting}_file"), f"{setting}_file")
    return value.strip()


def _contents(path: str, setting: str) -> str:
    """The path is not shown: a secret is easily given in place of its file."""
    try:
        return Path(os.path.expanduser(path)).read_text("utf-8-sig", errors="replace")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "not a path"
        raise UsageError(
            f"{setting} (or {ENVIRONMENT}{setting.upper()}): the file cannot be read ({cause})."
        ) from None
