"""Opening an s3:// URL with the endpoint and credentials that the environment gives."""

import os
from datetime import timedelta
from urllib.parse import urlsplit

from obstore.store import S3Store

from doaflow.storage.errors import RequestError

_CREDENTIAL_VARIABLES = (
    "AWS_ACCESS_KEY_ID",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_SKIP_SIGNATURE",
)


def open_bucket(url: str) -> S3Store:
    """A store whose names are relative to `url`, which is s3://bucket or s3://bucket/prefix."""
    parts = urlsplit(url)
    if parts.scheme != "s3" or not parts.netloc:
        raise RequestError(f"{parts.scheme}://…: only folders and s3://bucket/… URLs are supported")
    if "@" in url.split("/")[2] or ":" in parts.netloc or parts.query:
        raise RequestError("an s3:// URL must not hold credentials: set AWS_ACCESS_KEY_ID instead")
    # obstore does not heed this variable, and would ask the instance metadata service.
    metadata_is_off = os.environ.get("AWS_EC2_METADATA_DISABLED", "").lower() == "true"
    if metadata_is_off and not any(map(os.environ.get, _CREDENTIAL_VARIABLES)):
        raise RequestError(
            f"{url}: no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        )
    endpoint = os.environ.get("AWS_ENDPOINT_URL") or os.environ.get("AWS_ENDPOINT", "")
    return S3Store(
        parts.netloc,
        prefix=parts.path.strip("/") or None,
        client_options={"allow_http": True} if endpoint.startswith("http://") else None,
        retry_config={"max_retries": 4, "retry_timeout": timedelta(seconds=60)},
    )
