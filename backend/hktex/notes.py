"""Notes tell the user what a result left out, had to guess, or could do better."""

from enum import Enum


class NoteKind(Enum):
    """Code that treats notes differently asks for their kind, and never reads their words."""

    FACT = "something happened that the user should know"
    ADVICE = "another request would serve this model better"


class Note(str):
    """A sentence for the user. It is a string, so that reports can be printed and saved as JSON."""

    kind: NoteKind

    def __new__(cls, text: str, kind: NoteKind = NoteKind.FACT) -> "Note":
        note = super().__new__(cls, text)
        note.kind = kind
        return note


def kind_of(note: str) -> NoteKind:
    """Return the kind of a note. A plain string states a fact."""
    return note.kind if isinstance(note, Note) else NoteKind.FACT
