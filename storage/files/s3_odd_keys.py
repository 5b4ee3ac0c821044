"""Keys such as a//b or a/./b, which S3 allows and obstore can neither list nor read."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import botocore.session
from botocore import UNSIGNED
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from doaflow.storage.files.s3_faults import service_error


class AnyKeys:
    """The requests that `Bucket` makes, through botocore, which is slower to load and to run."""

    def __init__(self, bucket: str, endpoint: str) -> None:
        self._bucket = bucket
        is_public = os.environ.get("AWS_SKIP_SIGNATURE", "").lower() in ("1", "true", "yes", "on")
        # As with obstore, the environment alone counts.
        session = botocore.session.Session({"profile": (None, None, None, None)})
        for name in ("config_file", "credentials_file"):
            session.set_config_variable(name, os.devnull)
        self._client = session.create_client(
            "s3",
            endpoint_url=endpoint or None,
            region_name=os.environ.get("AWS_REGION"),
            config=Config(signature_version=UNSIGNED if is_public else "s3v4"),
        )

    def listing(self, prefix: str, is_shallow: bool) -> Iterator[tuple[str, int, float]]:
        options = {"Bucket": self._bucket, "Prefix": prefix} | (
            {"Delimiter": "/"} if is_shallow else {}
        )
        with self._requesting(prefix):
            for page in self._client.get_paginator("list_objects_v2").paginate(**options):
                for item in page.get("Contents", ()):
                    yield item["Key"], item["Size"], item["LastModified"].timestamp()
                for item in page.get("CommonPrefixes", ()):
                    yield item["Prefix"], 0, 0.0

    def head(self, key: str) -> tuple[str, int, float]:
        with self._requesting(key):
            item = self._client.head_object(Bucket=self._bucket, Key=key)
        return key, item["ContentLength"], item["LastModified"].timestamp()

    def read(self, key: str, offset: int, count: int) -> bytes:
        wanted = f"bytes={offset}-{offset + count - 1}"
        with self._requesting(key):
            return self._client.get_object(Bucket=self._bucket, Key=key, Range=wanted)[
                "Body"
            ].read()

    @contextmanager
    def _requesting(self, key: str) -> Iterator[None]:
        url = f"s3://{self._bucket}/{key}"
        try:
            yield
        except ClientError as error:
            said: dict[str, Any] = error.response["Error"]
            status = error.response["ResponseMetadata"]["HTTPStatusCode"]
            raise service_error(
                status, said.get("Code", ""), said.get("Message") or "", url
            ) from None
        except BotoCoreError as error:
            raise OSError(errno.EIO, str(error), url) from None
