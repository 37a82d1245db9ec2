"""Finding out what kind of scene a recording is, and which fit therefore suits it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nmftorch import monitor
from nmftorch.arrays import own_values
from nmftorch.floors import nonzero
from nmftorch.separators.auto.bandwidth import WHOLE_BAND, Bandwidth
from nmftorch.separators.auto.base import Auto, Effort, Stems
from nmftorch.separators.auto.evidence import clusters, talkers
from nmftorch.separators.auto.evidence.diarization import Diarization, diarize
from nmftorch.separators.auto.evidence.timeline import Timeline
from nmftorch.separators.auto.evidence.turns import with_others
from nmftorch.separators.auto.evidence.voices import Voices
from nmftorch.separators.auto.fit.conversation import TO_LOCATE, Conversation, takes_turns
from nmftorch.separators.auto.fit.panned import Panned
from nmftorch.separators.auto.fit.room import Room
from nmftorch.separators.auto.fit.scored_room import ScoredRoom
from nmftorch.separators.base import Mixture
from nmftorch.separators.plan import announce_count
from nmftorch.separators.recording import Recording, Span
from nmftorch.spatial import panning
from nmftorch.spatial.copies import is_one_sound
from nmftorch.spatial.delays import has_delays, has_faint_delays

#: Seconds of a seat alone from which models or guides say whose it is.
_NAMING_SECONDS = 6.0
_FITS_AT_A_SEAT = 3
#: In a shorter recording, a few syllables that stand out can pass for a seat.
_CONVERSATION_SECONDS = 20
#: About this much of the time goes to looking for directions and seats.
_SURVEY_SHARE = 0.2


@dataclass(frozen=True)
class Scene:
    """How to separate any part of a recording."""

    sources: int
    stems: Stems
    #: Of a conversation, the other spans that a block is to be separated together with.
    context: Callable[[Span], list[Span]] | None = None
    #: The sample's own stems, if finding the scene gave them.
    of_sample: Tensor | None = None
    #: The way from the recording's rate to the one at which `stems` works.
    bandwidth: Bandwidth = WHOLE_BAND


@dataclass(frozen=True)
class Survey:
    """A recording of several channels, and all that is known of it."""

    recording: Recording
    #: The recording, or excerpts of it. Its `sources` is zero if they are to be counted.
    sample: Mixture
    settings: Auto
    background: bool
    #: Rough stems from models or guides, which also name the sources.
    hint: Stems | None
    turns: Timeline | None

    @own_values()
    def scene(self) -> Scene | None:
        """None if the channels cannot tell the sources apart, or cannot count them."""
        if is_one_sound(self.sample.audio, self.sample.rate):
            return None
        with monitor.current().part(_SURVEY_SHARE):
            scene = self._panned() or self._conversation()
        return scene or self._room()

    def music(self) -> Scene | None:
        """Like `scene`, where the hint comes from a score."""
        if is_one_sound(self.sample.audio, self.sample.rate):
            return None
        return self._panned() or self._scored_room()

    @property
    def _effort(self) -> Effort:
        return Effort(self.settings.iterations, self.settings.solver)

    @property
    def _bandwidth(self) -> Bandwidth:
        return Bandwidth.of_speech(self.sample.rate)

    @functools.cached_property
    def _narrowed(self) -> Mixture:
        """The sample at about 16 kHz, which is enough to tell the kind of scene."""
        return self._bandwidth.narrowed(self.sample)

    @functools.cached_property
    def _neighbourhoods(self) -> panning.Neighbourhoods | None:
        """The evidence of panning, unless the channels differ in phase."""
        audio, rate, mixing = self._narrowed.audio, self._narrowed.rate, self.settings.mixing
        if mixing == "convolutive":
            return None
        if mixing == "auto" and (has_delays(audio, rate) or has_faint_delays(audio, rate)):
            return None
        return panning.Neighbourhoods.of(self.sample.audio, self.sample.rate)

    def _directions(self, sources: int) -> Tensor | None:
        if self._neighbourhoods is None:
            return None
        return panning.left_to_right(panning.find_directions(self._neighbourhoods, sources))

    def _panned(self) -> Scene | None:
        neighbourhoods, sources = self._neighbourhoods, self.sample.sources
        if neighbourhoods is None or sources == 1:
            return None
        insisted = self.settings.mixing == "instantaneous"
        if not sources or (self.hint and not insisted):
            counted = panning.count_sources(neighbourhoods)
            if counted < max(sources, 2):
                return None
            sources, insisted = sources or _announced(counted), insisted or bool(self.hint)
        directions = self._directions(sources)
        assert directions is not None
        if self.sample.sources and not (insisted or panning.is_pure(neighbourhoods, directions)):
            return None
        if self.hint:
            found = clusters.sparsest(self.sample, directions)
            directions = directions[clusters.matching(self.hint(self.sample)[:sources], found)]
        _decided(f"chose full-rank NMF at fixed directions for a panned, {self._kind(sources)}")
        return Scene(sources, Panned(directions, self.background, self._effort))

    def _conversation(self) -> Scene | None:
        sources = self.sample.sources
        if clusters.holds_notes(self._narrowed):  # in a room, each note would pass for a seat
            heard = Diarization.without_seats()
        else:
            heard = diarize(self.recording, self._narrowed, 1 if self.turns else sources or 1)
        seats = heard.timeline(list(range(len(heard.voices))), self.recording)
        if not self._is_conversation(seats):
            return None
        shared: list[Timeline] = []
        if self.turns:
            timeline, shared = talkers.by_turns(self.turns, seats, sources)
        else:
            timeline = replace(seats, owners=self._owners(heard, seats))
            sources = sources or _announced(max(timeline.owners) + 1)
            if 1 <= len(set(timeline.owners)) < sources:
                _warn(
                    f"only {len(set(timeline.owners))} of the {sources} talkers were heard from a "
                    "seat of their own; their turns (--turns) would tell apart those who share one"
                )
        count = len(seats.owners)
        where = f" from {count} seat{'s' * (count > 1)}" if count else ""
        _decided(f"chose multichannel NMF for a conversation{where}")
        timeline = with_others(timeline, sources, self.turns.owners if self.turns else ())
        by_voice = [Voices(turns, _FITS_AT_A_SEAT, True, self.settings.solver) for turns in shared]
        if shared:
            _decided("told apart by voice those who speak from one seat")
        borrowers = self.turns if self.turns and shared else timeline
        context = functools.partial(borrowers.context, rate=self.recording.rate, enough=TO_LOCATE)
        conversation = Conversation(timeline, self.background, self._effort, by_voice)
        return Scene(sources, conversation, context, bandwidth=self._bandwidth)

    def _is_conversation(self, seats: Timeline) -> bool:
        """Whether the sources are alone often enough to be located that way."""
        sources, found = self.sample.sources, len(seats.owners)
        if sources == 1 or (self.turns and self.turns.mostly_alone()):
            return True
        if not found or (self._suits_demixing and found <= sources):
            return False
        is_long = self.recording.samples >= _CONVERSATION_SECONDS * self.recording.rate
        if is_long and found >= sources > 0:
            return True
        if sources:
            return found >= (2 if is_long else sources) and takes_turns(self._narrowed, seats)
        is_plain = takes_turns(self._narrowed, seats)
        if not (is_plain or (is_long and found >= 2)):
            return False
        if not (is_plain and is_long):
            cause = "the talkers overlap so much" if is_long else "the recording is so short"
            _warn(f"{cause} that the count of talkers is doubtful; --sources N sets it")
        return True

    @property
    def _suits_demixing(self) -> bool:
        """Whether it is a clip with a channel for each source, and no noise to set apart.

        Inverting the mixture then does better, unless the room is very reverberant.
        """
        is_whole = self.sample.samples == self.recording.samples
        return is_whole and self.sample.sources == self.sample.channels and not self.background

    def _owners(self, heard: Diarization, seats: Timeline) -> list[int]:
        if self.hint is None:
            return talkers.by_voice(heard, self.sample.sources or None)
        votes = [self._votes(self.hint, seats, seat) for seat in seats.owners]
        return talkers.by_votes(torch.stack(votes, 1)) if votes else []

    def _votes(self, hint: Stems, seats: Timeline, seat: int) -> Tensor:
        """Each source's share, by the hint, of what is heard from one seat."""
        spans = seats.solos(seat, _NAMING_SECONDS, self.recording.rate)
        if not spans:
            return torch.zeros(self.sample.sources)
        audio = torch.cat([self.recording.read(*span) for span in spans], -1).to(self.sample.audio)
        solo = replace(self.sample, audio=audio / nonzero(audio.abs().max()), _spans=tuple(spans))
        energies = hint(solo)[: solo.sources].square().sum((1, 2)).float().cpu()
        return energies / nonzero(energies.sum())

    def _room(self) -> Scene | None:
        sample, sources, guess_weight = self.sample, self.sample.sources, 0.0
        if sources < 2:
            return None
        if self.hint:
            guess = clusters.from_hint(sample, self.hint(sample)[:sources])
            if guess is None:
                return None
        else:
            guess, sustained = clusters.in_room(sample, self._directions(sources))
            # With too few channels, the fit can do held notes as much harm as good.
            guess_weight = 0.5 * sustained if sources > sample.channels else 0
        _decided(
            f"chose multichannel NMF from spatial clusters for a convolutive, {self._kind(sources)}"
        )
        room, stems = Room.fitted(sample, guess, self.hint, self.background, self._effort)
        stems[:sources].lerp_(guess, guess_weight)
        return Scene(sources, room, of_sample=None if self.hint else stems)

    def _scored_room(self) -> Scene | None:
        hint, sources = self.hint, self.sample.sources
        if hint is None or sources < 2:
            return None
        is_steady = clusters.from_hint(self.sample, hint(self.sample)[:sources]) is not None
        _decided(f"chose multichannel NMF from the score for a convolutive, {self._kind(sources)}")
        return Scene(sources, ScoredRoom(hint, is_steady, self.background, self._effort))

    def _kind(self, sources: int) -> str:
        return (
            "determined mixture" if sources <= self.sample.channels else "underdetermined mixture"
        )


def _announced(count: int) -> int:
    announce_count(count)
    return count


def _warn(doubt: str) -> None:
    monitor.doubt(doubt, lowers_confidence=False)  # the stems themselves may still be good


def _decided(decision: str) -> None:
    monitor.current().decided(decision)
