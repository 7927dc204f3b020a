"""Every error that Fides raises."""


class FidesError(Exception):
    """The base of all Fides errors."""


class Rejected(FidesError):
    """The request was not applied, and never will be. The message says why.

    A state machine raises it, before changing anything, to refuse a command.
    """


class CodedRejection(Rejected):
    """Fides's own refusal of an ordered command. Replicas agree on its code, which never changes.

    Under protocol version 1 they agree on its wording instead.
    """

    def __init__(self, code: str, wording: str) -> None:
        super().__init__(code, wording)
        self.code = code

    def __str__(self) -> str:
        return str(self.args[1])


class OutcomeUnknown(FidesError):
    """The call ended without a result. The request may have been applied, or may yet be."""


class ApplicationError(FidesError):
    """The state machine failed on this command. What it had changed by then stands."""


class FellBehind(FidesError):
    """The changes that a watch needs next are no longer kept."""

    def __init__(self, position: int, earliest: int) -> None:
        super().__init__(position, earliest)
        self.position = position
        """The watch has handed out every change up to here."""
        self.earliest = earliest
        """The earliest position that a watch could resume after, when this was raised."""

    def __str__(self) -> str:
        return (
            f"the watch fell behind at position {self.position}, and only the changes after"
            f" {self.earliest} are kept: begin a new watch, then scan"
        )


class ConfigError(FidesError):
    """A setting, key or folder is missing or wrong."""


class ProtocolError(FidesError):
    """The other end of a link sent what no correct party sends."""


class EnclaveRefused(FidesError):
    """The enclave turned down its host's call."""


class EnclaveLost(FidesError):
    """The enclave has ended, or cannot be reached."""


class EvidenceRefused(FidesError):
    """An enclave's evidence does not meet the policy. The message says which check failed."""


class Halt(FidesError):
    """The replica cannot go on safely. The message gives the cause and the remedy."""
