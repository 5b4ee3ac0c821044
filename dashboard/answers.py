"""A tab's tracks and fixes. They come after the picture, which never waits for them."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial

from bokeh.document import Document

from doaflow.dashboard.background import Background
from doaflow.dashboard.fixes import Plan, plan_of
from doaflow.dashboard.panel import Panel
from doaflow.dashboard.paths import Path, paths_of
from doaflow.dashboard.picture import Picture, View
from doaflow.storage.files.errors import DoaflowError


class Answers:
    def __init__(self, document: Document) -> None:
        self._following: Background[list[Path]] = Background(document)
        self._crossing: Background[Plan] = Background(document)
        self._picture: Picture | None = None
        self._followed: View | None = None
        self._paths: list[Path] | None = None
        # Counts the selections. An answer outlasts news, or a busy archive would never show one.
        self._selection = 0

    def forget(self, panel: Panel) -> None:
        """The selection has changed, so nothing found or under way holds."""
        self._selection += 1
        self._picture = self._followed = self._paths = None
        panel.tracks.wait()
        if panel.plan:
            panel.plan.wait()

    def show(self, panel: Panel, picture: Picture) -> None:
        self._picture, view = picture, picture.view
        self._draw_tracks(panel)
        if view is not self._followed:
            self._followed = view
            on_paths = partial(self._on_paths, panel, self._selection)
            self._following.ask(partial(paths_of, view), on_paths)
        if panel.plan:
            on_plan = partial(self._on_plan, panel, self._selection)
            self._crossing.ask(partial(plan_of, view, picture.start, picture.end), on_plan)

    def _on_paths(self, panel: Panel, selection: int, future: Future[list[Path]]) -> None:
        if selection == self._selection:
            with _telling(panel.tracks.tell):
                self._paths = future.result()
                self._draw_tracks(panel)

    def _on_plan(self, panel: Panel, selection: int, future: Future[Plan]) -> None:
        if selection == self._selection and panel.plan:
            with _telling(panel.plan.tell):
                panel.plan.show(future.result())

    def _draw_tracks(self, panel: Panel) -> None:
        if (picture := self._picture) and self._paths is not None:
            panel.tracks.show(picture.view, self._paths, picture.start, picture.end)


@contextmanager
def _telling(tell: Callable[[str], None]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        tell(f"failed: {error}")
        if not isinstance(error, DoaflowError | OSError):
            raise
