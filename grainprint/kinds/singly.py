"""Enrolment for the kinds that keep one template per frame."""

from collections.abc import Callable, Iterable

from grainprint.errors import InputError, MissingExtraError, UnusableFrameError
from grainprint.frame import Frame
from grainprint.kinds.base import Enrolment, Signal

MAX_TEMPLATES = 64


def enrol_singly(
    frames: Iterable[tuple[str, Frame]],
    make: Callable[[Frame], tuple[Signal, str]],
    content: Callable[[Signal], bytes],
) -> Enrolment[Signal]:
    """`make` gives a template and a warning, or an empty one; `content` tells repeats apart."""
    enrolment: Enrolment[Signal] = Enrolment()
    seen: dict[bytes, str] = {}
    for source, frame in frames:
        if len(seen) == MAX_TEMPLATES:
            reason = f"one enrolment takes {MAX_TEMPLATES} pictures; add the others in another"
            enrolment.skipped.append((source, reason))
            continue
        try:
            template, warning = make(frame)
        except (UnusableFrameError, InputError, MissingExtraError) as error:
            enrolment.skipped.append((source, str(error)))
            continue
        key = content(template)
        if key in seen:
            enrolment.skipped.append((source, f"the same as {seen[key]}"))
            continue
        seen[key] = source
        enrolment.templates.append(template)
        enrolment.used.append(source)
        if warning:
            enrolment.warnings.append(f"{source}: {warning}")
    return enrolment
