"""Faces, from pictures or as embeddings that a network has computed."""

from collections.abc import Iterable, Sequence

from grainprint.errors import UnusableFrameError
from grainprint.faces.framing import MIN_SIDE, frame_face
from grainprint.faces.signature import PHOTO, Signature
from grainprint.frame import Frame, Geometry
from grainprint.images.picture import upright
from grainprint.kinds.base import Enrolment, Kind, View
from grainprint.kinds.singly import enrol_singly

_ADVISED_TEMPLATES = 5


class FaceKind(Kind[Signature]):
    name = "face"

    def signal(self, frame: Frame) -> Signature:
        return _sign(frame)[0]

    def views(
        self, signal: Signature, geometries: Sequence[Geometry], *, half_turn: bool, exact: bool
    ) -> list[View[Signature]]:
        if signal.geometry not in geometries:
            enrolled = " or ".join(sorted(map(_describe, geometries))) or "nothing"
            raise UnusableFrameError(
                f"this is {_describe(signal.geometry)}, but each enrolled face is {enrolled}",
                "size",
            )
        return [View(signal.geometry, lambda: signal)]

    def enrol(self, frames: Iterable[tuple[str, Frame]]) -> Enrolment[Signature]:
        """One template per picture, since a probe is matched with the most similar one."""
        enrolment = enrol_singly(frames, _sign, lambda signature: signature.packed.tobytes())
        photos = sum(template.geometry == PHOTO for template in enrolment.templates)
        if 0 < photos < _ADVISED_TEMPLATES:
            enrolment.advice = (
                f"{_ADVISED_TEMPLATES} or more photos, with the head turned a little each way, "
                "make a face much easier to recognise"
            )
        return enrolment


def _sign(frame: Frame) -> tuple[Signature, str]:
    """The main face's signature, and a warning if there was a choice."""
    if frame.precomputed:
        return Signature.of_embedding(frame.pixels), ""
    face, face_count = frame_face(upright(frame, MIN_SIDE))
    warning = f"it shows {face_count} faces, and the largest was taken" if face_count > 1 else ""
    return Signature.of_face(face), warning


def _describe(geometry: Geometry) -> str:
    return "a picture" if geometry == PHOTO else f"an embedding of {geometry[0]} numbers"
