"""A run's summary as Markdown, for Prefect's pages."""

import re

from doaflow.tasks.summary import Summary


def summary_markdown(summary: Summary) -> str:
    """File names and reasons go in a code block, where they are neither markup nor links."""
    text = "\n".join([f"archive: {summary.archive}", *summary.details()])
    text = text.encode(errors="backslashreplace").decode()
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"## {summary.headline}\n\n{fence}text\n{text}\n{fence}\n"
