"""Opening an s3:// URL with the endpoint and credentials that the environment gives."""

import os
from datetime import timedelta
from functools import lru_cache

from obstore.store import S3Store

from doaflow.storage.errors import RequestError

_CREDENTIAL_VARIABLES = (
    "AWS_ACCESS_KEY_ID",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_SKIP_SIGNATURE",
)


def check_url(url: str) -> None:
    """The messages do not repeat a URL that may hold a secret."""
    scheme, _, rest = url.partition("://")
    bucket = rest.partition("/")[0]
    if scheme != "s3" or not bucket:
        raise RequestError(f"{scheme}://…: only folders and s3://bucket/… URLs are supported")
    if "@" in bucket or ":" in bucket or "?" in rest:
        raise RequestError("an s3:// URL must not hold credentials: set AWS_ACCESS_KEY_ID instead")


def open_bucket(url: str) -> S3Store:
    """A store whose names are relative to `url`, which is s3://bucket or s3://bucket/prefix."""
    check_url(url)
    return _open(url, frozenset(item for item in os.environ.items() if item[0].startswith("AWS_")))


@lru_cache(maxsize=16)
def _open(url: str, variables: frozenset[tuple[str, str]]) -> S3Store:
    settings = dict(variables)
    # obstore does not heed this variable, and would ask the instance metadata service.
    metadata_is_off = settings.get("AWS_EC2_METADATA_DISABLED", "").lower() == "true"
    if metadata_is_off and not any(map(settings.get, _CREDENTIAL_VARIABLES)):
        raise RequestError(
            f"{url}: no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        )
    endpoint = settings.get("AWS_ENDPOINT_URL") or settings.get("AWS_ENDPOINT", "")
    bucket, _, prefix = url.removeprefix("s3://").partition("/")
    return S3Store(
        bucket,
        prefix=prefix.strip("/") or None,
        client_options={"allow_http": True} if endpoint.startswith("http://") else None,
        retry_config={"max_retries": 4, "retry_timeout": timedelta(seconds=60)},
    )
