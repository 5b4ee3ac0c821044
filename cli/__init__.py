"""The `doaflow` command. Modules here import the rest inside functions, to keep --help quick."""

__all__: list[str] = []
