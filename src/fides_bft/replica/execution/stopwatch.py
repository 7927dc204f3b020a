"""How execution learns what time the application takes, with no clock of its own."""


class Stopwatch:
    """This one always reads zero, so nothing is ever put off. The server has a real one."""

    def start(self, what: str) -> None:
        """The application is about to run. Until `stop`, nothing else of the node will change."""

    def elapsed_s(self) -> float:
        return 0.0

    def stop(self) -> float:
        """Returns the time since `start`."""
        return 0.0
