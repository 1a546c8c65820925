"""This module keeps the user, password and options of a tracking URI out of all messages."""

import re
from urllib.parse import unquote

# A password may hold any character, so the user's part runs to the last @.
_PARTS = re.compile(r"([\w+.-]+://|)((?!/).*@|)([^?;]*)(.*)", re.DOTALL)
_OPTION = re.compile(r"[?;].*=", re.DOTALL)
_SECRET_OPTION = re.compile(r"(?:pass|pwd|secret|token|key|sig|auth|cred|odbc)\w*=(.*)", re.I)
# These match the users' parts that requests and SQLAlchemy cut where we do.
_PLAIN_HTTP = re.compile(r"[^/?#\[\]\\]*")
_PLAIN_DATABASE = re.compile(r"[^:/?\[\]]*(:[^@\[\]]*)?@?")


def public(uri: str) -> str:
    """Return the parts of `uri` that may be printed: its scheme, host and path."""
    scheme, user, place, _ = _split(uri)
    return scheme + ("***" if _OPTION.search(user) else place)  # that @ may be in an option


def redact(message: str, uri: str) -> str:
    """Return a library's `message` about `uri`, without the parts that `public` leaves out."""
    scheme, user, _, options = _split(uri)
    plain = _PLAIN_HTTP if scheme.lower().startswith("http") else _PLAIN_DATABASE
    if _OPTION.search(user) or not plain.fullmatch(user):
        # The library may have taken any piece of the password for a host, a port or a path.
        return (
            "(not shown, as it may quote the password). If the password holds any of "
            "@ / ? # [ ], write them as %40 %2F %3F %23 %5B %5D."
        )
    message = message.replace(user, "").replace(options, "")
    secrets = [user[:-1].split(":", 1)[-1]]
    option = _SECRET_OPTION.search(options)
    if option:
        secrets += re.split("[&;=]", option[1])  # the secret itself may hold these
    for secret in sorted({*secrets, *map(unquote, secrets)} - {""}, key=len, reverse=True):
        message = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "***", message)
    # The library may also quote the URI with another encoding.
    return re.sub(r"(?<=://)[^/\s]*@|\?\S+=\S*", "", message)


def _split(uri: str) -> list[str]:
    """Return the scheme, the user's part, the host with its path, and the options of `uri`."""
    return _PARTS.split(uri, maxsplit=1)[1:5]
