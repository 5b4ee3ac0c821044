"""What S3's clients raise, as an OSError that says what the service said."""

import errno
import html
import re
from collections.abc import Iterator
from contextlib import contextmanager

from obstore.exceptions import BaseError

# S3 answers these with 400 or 403. Neither waiting nor trying again will help.
_REFUSALS = re.compile(r"Token|Credential|Signature|AccessKey|AccessDenied|Authorization|Skewed")
_NETWORK_CAUSES = {
    "ConnectionRefused": "the connection was refused",
    "dns error": "its host name is unknown",
    "Certificate": "its TLS certificate is not trusted",
    "TimedOut": "it did not answer in time",
    "ConnectionReset": "the connection was broken",
}


@contextmanager
def s3_errors(url: str) -> Iterator[None]:
    """A refusal is PermissionError, a missing key FileNotFoundError, a conflict FileExistsError."""
    try:
        yield
    except (BaseError, FileNotFoundError) as error:
        if getattr(error, "filename", None):
            raise
        raise _from_text(str(error), url) from None


def service_error(status: int, code: str, message: str, url: str) -> OSError:
    """Nothing else of the answer is repeated: it can quote the request, session token and all."""
    cause = ": ".join(filter(None, [f"S3 answered {status} {code}".strip(), message[:300]]))
    if status in (401, 403) or _REFUSALS.search(code):
        return PermissionError(errno.EACCES, f"access denied; check the credentials ({cause})", url)
    if status == 404 and code != "NoSuchBucket":
        return FileNotFoundError(errno.ENOENT, "no such object", url)
    return OSError(errno.EEXIST if status in (409, 412) else errno.EIO, cause, url)


def _from_text(text: str, url: str) -> OSError:
    if status := re.search(r"status code: (\d{3})", text):
        tags = (re.search(f"<{tag}>(.*?)</{tag}>", text, re.S) for tag in ("Code", "Message"))
        code, message = (" ".join(html.unescape(tag[1]).split()) if tag else "" for tag in tags)
        return service_error(int(status[1]), code, message, url)
    headline = text.partition("\n")[0].rpartition(" - ")[2]
    causes = [cause for mark, cause in _NETWORK_CAUSES.items() if mark in text]
    return OSError(errno.EIO, f"cannot reach S3: {causes[0]}" if causes else headline, url)
