"""The stages of `auto`, in order."""

import functools
from dataclasses import dataclass, replace

from torch import Tensor

from nmftorch import monitor
from nmftorch.separators.auto.base import Auto, GuidedAuto, Stems
from nmftorch.separators.auto.channels import Channels, Prepared
from nmftorch.separators.auto.dry import dried
from nmftorch.separators.auto.evidence.edges import with_true_edges
from nmftorch.separators.auto.evidence.forecasts import ByMovement, from_forecasts
from nmftorch.separators.auto.evidence.known import Known, above_noise, combined
from nmftorch.separators.auto.evidence.noise.one_model import OneModel
from nmftorch.separators.auto.evidence.noise.sample import NoiseSample
from nmftorch.separators.auto.evidence.noise.speech import SpeechInNoise
from nmftorch.separators.auto.evidence.score import from_score, is_score
from nmftorch.separators.auto.evidence.score_stems import ScoreStems
from nmftorch.separators.auto.evidence.timeline import Timeline
from nmftorch.separators.auto.evidence.turns import from_turns, turns_by_source, with_others
from nmftorch.separators.auto.evidence.voices import TO_LEARN, Voices
from nmftorch.separators.auto.evidence.witnesses import with_lips
from nmftorch.separators.auto.naming import named_by_lips
from nmftorch.separators.auto.scenes import Scene, Survey
from nmftorch.separators.base import Mixture, Separator
from nmftorch.separators.batches import surveyed
from nmftorch.separators.blind.mel_nmf import MelNMFSeparator
from nmftorch.separators.blind.spatial import NO_CUE
from nmftorch.separators.confidence.turns import doubt_if_alike
from nmftorch.separators.plan import Plan, cannot_count
from nmftorch.separators.recording import Recording, blocks, conversation_blocks


@dataclass(frozen=True)
class Pipeline:
    """Prepares the channels, gathers the evidence, finds the scene and fits it."""

    settings: Auto
    #: The method of the models, if there are any.
    trained: Separator | None = None
    #: Whether to use the differences between channels.
    spatial: bool = True
    #: Whether a last stem takes the noise, and whether it takes the late reverberation too.
    background: bool = False
    dry: bool = False
    noise: NoiseSample | None = None
    #: Whether the first stem is to be the speech, even if the only model is of the noise.
    speech_first: bool = False

    def plan(self, recording: Recording, sample: Mixture) -> Plan:
        """The `sample` stands for the recording; its `sources` is zero if they are unknown."""
        channels = Channels.of(sample.audio, sample.rate)
        scene = self._scene(
            Prepared(recording, channels), channels.prepare(sample), sample.channels
        )
        if scene.context is None:
            spans = blocks(recording, scene.sources)
        else:
            spans = conversation_blocks(recording, scene.sources)
        is_whole = len(spans) == 1 and sample.samples == recording.samples

        def separate(mixture: Mixture) -> Tensor:
            prepared = channels.prepare(mixture)
            narrowed = scene.bandwidth.narrowed(prepared)
            stems = scene.of_sample if is_whole else None
            stems = scene.stems(narrowed) if stems is None else stems
            stems = dried(stems, narrowed.rate) if self.dry else stems
            return channels.restore(scene.bandwidth.widened(stems, narrowed, prepared), mixture)

        return Plan(scene.sources, spans, separate, scene.context)

    def _scene(self, recording: Recording, sample: Mixture, recorded_channels: int) -> Scene:
        known, turns = Known.of(sample.models, sample.guides), None
        if is_score(sample.guides):
            return self._music(recording, sample, known)
        if by_source := turns_by_source(sample.guides, known.guided):
            turns = from_turns(by_source, recording)
        if self.background and sample.sources == 1 and not sample.guides:
            return self._speech_and_rest(sample)
        moving = self._by_movement(sample, known, turns)
        hint = self._hint(sample, moving, turns) if known.names else None
        if self.spatial and sample.channels > 1:
            survey = Survey(recording, sample, self.settings, self.background, hint, turns)
            lips = moving.lips if moving and not turns else {}
            all_have_lips = lips and len(lips) == len(known.names)
            if all_have_lips and (scene := named_by_lips(survey, lips)):
                return scene
            if scene := survey.scene():
                return scene
        if not sample.sources:
            raise cannot_count("auto")
        if hint is None:
            hint = self._by_timbre(sample, recorded_channels)
        elif self.spatial and sample.channels > 1:
            monitor.current().decided("used no spatial cue, since the channels give no steady one")
        if turns and isinstance(self.settings, GuidedAuto):
            turns = with_true_edges(turns, recording, sample, self.settings.max_lag)
            hint = self._hint(sample, moving, turns)
            monitor.current().decided("learned each voice from where its turns leave it alone")
            doubt_if_alike(turns, recording)
            timeline = with_others(turns, sample.sources)
            context = functools.partial(timeline.context, rate=recording.rate, enough=TO_LEARN)
            return Scene(sample.sources, hint, context)
        if self.background:
            return Scene(sample.sources, functools.partial(above_noise, self._in_noise, hint))
        if sample.sources == 2 and len(sample.models) == 1 and not sample.guides:
            return self._speech_and_rest(sample, hint)
        return Scene(sample.sources, hint)

    def _music(self, recording: Recording, sample: Mixture, known: Known) -> Scene:
        """The scene of a recording with a score."""
        parts = dict(zip(known.guided, sample.guides, strict=True))
        performance = from_score(parts, recording, sample)
        by_score = ScoreStems(performance, self.background, self.settings.solver)
        if sample.samples < recording.samples:
            by_score = by_score.having_heard(sample)
        hint = self._with_models(sample, by_score)
        if self.spatial and sample.channels > 1:
            survey = Survey(recording, sample, self.settings, self.background, hint, None)
            if scene := survey.music():
                return scene
        return Scene(sample.sources, hint)

    @property
    def _in_noise(self) -> SpeechInNoise:
        return SpeechInNoise(self.noise, self.spatial)

    def _speech_and_rest(self, sample: Mixture, by_model: Stems | None = None) -> Scene:
        """Two stems, of which at most one has a model."""
        if self.trained is None:
            return Scene(sample.sources, self._in_noise)
        by_model = by_model or surveyed(self.trained, replace(sample, sources=2))
        fit, stems = OneModel.fitted(by_model, self._in_noise, sample, self.speech_first)
        return Scene(sample.sources, fit, of_sample=stems)

    def _by_movement(
        self, sample: Mixture, known: Known, turns: Timeline | None
    ) -> ByMovement | None:
        """What the guides other than turns say, if there are any and several sources to tell."""
        only_turns = turns and len(turns.owners) == len(sample.guides)
        if not isinstance(self.settings, GuidedAuto) or only_turns or sample.sources == 1:
            return None
        return from_forecasts(sample, known.guided, self.settings)

    def _hint(self, sample: Mixture, moving: ByMovement | None, turns: Timeline | None) -> Stems:
        """The stems by all the models and guides, from what one channel would show."""
        if sample.sources == 1 and not turns:
            return _whole
        by_turns = None
        if turns and isinstance(self.settings, GuidedAuto):
            timeline = with_others(turns, sample.sources)
            by_turns = Voices(timeline, self.settings.fits, self.background, self.settings.solver)
        if moving is None:
            return self._with_models(sample, by_turns)
        if moving.lips and (by_turns or self.trained):
            return with_lips(self._with_models(sample, by_turns), moving, turns, sample)
        return self._with_models(sample, moving.stems)

    def _with_models(self, sample: Mixture, by_guides: Stems | None) -> Stems:
        if self.trained is None or sample.sources == 1:
            assert by_guides is not None
            return by_guides
        if not sample.guides:
            return surveyed(self.trained, sample)
        with_the_rest = min(len(sample.models) + 1, sample.sources)
        by_models = surveyed(self.trained, replace(sample, sources=with_the_rest))
        if by_guides is None:
            return by_models
        return lambda mixture: combined(by_models(mixture), by_guides(mixture), mixture)

    def _by_timbre(self, sample: Mixture, recorded_channels: int) -> Stems:
        if recorded_channels > 1:
            monitor.doubt(NO_CUE)
        monitor.current().decided("chose mel-nmf, since one channel leaves only timbre to go by")
        return surveyed(MelNMFSeparator(solver=self.settings.solver), sample)


def _whole(mixture: Mixture) -> Tensor:
    return mixture.audio[None]
