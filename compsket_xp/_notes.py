"""Warnings and error messages that name options, written for whoever made the call."""

import contextlib
import itertools
import os
import string
import sys
import traceback
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple, Self

_PACKAGE = os.path.dirname(__file__) + os.sep
_FALSE_HITS = "These results may hold false hits: "
_REFUSED = "This call would give false hits: "
SURVIVABLE: tuple[type[Exception], ...] = (Exception,)  # the tests empty it, so that faults show


class CompsketWarning(UserWarning):
    """Something about the data that changes how a result should be read."""


class Caller(NamedTuple):
    """The public function or the command that is running."""

    options: Collection[str]
    spell: Callable[[str], str] = str  # from an option as Python writes it, such as "top=100"
    between: str = ", "  # what stands between two options
    say: Callable[[str], None] | None = None  # in place of a Python warning


_CALLER: ContextVar[Caller | None] = ContextVar("caller", default=None)
_SAID: ContextVar[tuple[str, ...]] = ContextVar("said", default=())  # ahead of the result


@contextlib.contextmanager
def addressed_to(caller: Caller) -> Iterator[None]:
    """Write the notes of this block for ``caller``, unless an outer block has named another."""
    token, said = _CALLER.set(_CALLER.get() or caller), _SAID.set(_SAID.get())
    try:
        yield
    finally:
        _CALLER.reset(token)
        _SAID.reset(said)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Give no warnings in this block. The results that are made in it still list theirs."""
    token = _CALLER.set((_CALLER.get() or Caller(()))._replace(say=lambda note: None))
    try:
        yield
    finally:
        _CALLER.reset(token)


def is_offered(option: str) -> bool:
    """Whether the caller can pass this option."""
    caller = _CALLER.get()
    return caller is None or option in caller.options


def spelt(*options: str) -> str:
    """Options such as ``top=100`` as the caller writes them: in a shell, ``--top 100``."""
    caller = _CALLER.get() or Caller(())
    return caller.between.join(map(caller.spell, options))


def _fill(template: str, values: dict[str, Any]) -> str:
    parts = []
    for text, field, style, conversion in string.Formatter().parse(template):
        parts.append(text)
        if field in values:
            value = repr(values[field]) if conversion else values[field]
            parts.append(format(value, style or ""))
        elif field is not None:
            parts.append(spelt(field))
    return "".join(parts)


def _can_be_followed(advice: str) -> bool:
    fields = (field or "" for _, field, _, _ in string.Formatter().parse(advice))
    return all(is_offered(field.partition("=")[0]) for field in fields if "=" in field)


class Note(str):
    """A statement, followed by those sentences of advice that the caller can follow.

    Each is a template. A field is one of the ``values``, or else an option as Python writes it:
    ``Note("There are {count} features.", "Use {top=}.", count=9)``. The user's own text goes in
    the values, which are never rewritten. A note is written when it is made, so none is a constant.
    """

    false_hits: bool  # whether it warns that the result may hold false hits

    def __new__(cls, statement: str, *advice: str, false_hits: bool = False, **values: Any) -> Self:
        sentences = [statement, *filter(_can_be_followed, filter(None, advice))]
        text = " ".join(_fill(sentence, values) for sentence in sentences)
        note = super().__new__(cls, _FALSE_HITS + text if false_hits else text)
        note.false_hits = false_hits
        return note

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is plain text, since the finished text is no template."""
        return str, (str(self),)


def of_false_hits(notes: Iterable[str]) -> list[str]:
    """The notes that warn of false hits."""
    return [note for note in notes if isinstance(note, Note) and note.false_hits]


def clash(reason: str, *ways_out: str, **values: Any) -> ValueError:
    """The refusal of options that do not go together. It names the ways that the caller has."""
    ways = "; or ".join(filter(_can_be_followed, ways_out))
    return ValueError(Note(f"{reason}. To go on, {ways}.", **values))


def obeyed(note: str) -> str:
    """A doubt about an option that the user named. It stays a warning."""
    return str(note)


def refuse_doubts(notes: Iterable[str]) -> None:
    """Under default settings, no result is given that may hold false hits."""
    for note in of_false_hits(notes):
        named = Note("", "To have the result with a warning instead, name a {method=}.")
        raise ValueError(_REFUSED + note.removeprefix(_FALSE_HITS) + named)


def emit(notes: Iterable[str]) -> None:
    """Raise each note as a warning on the line that called into this package."""
    for note in notes:
        if note.endswith(_SAID.get()):
            continue
        if (caller := _CALLER.get()) and caller.say:
            caller.say(note)
            continue
        files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe()))
        inside = itertools.takewhile(lambda file: file.startswith(_PACKAGE), files)
        warnings.warn(note, CompsketWarning, stacklevel=len(list(inside)) + 1)


def emit_ahead(note: str) -> None:
    """Warn before the work. The result keeps the note, but does not warn of it again."""
    emit([note])
    if _CALLER.get() is not None:
        _SAID.set((*_SAID.get(), note))


@contextlib.contextmanager
def optional(step: str, notes: list[str]) -> Iterator[None]:
    """Run a step whose failure, as for want of memory, must not cost the result before it."""
    try:
        yield
    except SURVIVABLE as error:
        notes.append(f"{step} failed, and is left out ({type(error).__name__}: {error}).")
