"""What a wave, a term exp(ζt) that lasts, makes of the errors of a step. `waves.py` beside this folder finds them."""

from typing import Any

import numpy as np

from gpufrac.engines.integrator.rules.control import Fading, Judgement
from gpufrac.engines.integrator.rules.state import EPSILON, Settings, Step, UnknownState
from gpufrac.translator.signature import Flag, Real

PHASE_DRIFT = 64 * EPSILON  # of a wave, over the way that it has travelled; about what was measured at α = 2


def importance(xp: Any, settings: Settings, stages: int, wave: Any, damping: Real, fade: Fading, times: Any) -> Real:
    """Return what an error of a step amounts to as a wave, in a mode with |λ| = damping.

    `wave` holds |ζ| and Re ζ. `times` holds h, the wait, and the time that is left.

    An error starts a wave of `kick` times its size. Besides, each step gets the wave itself wrong, by
    wave_error·|ζh|^2s where its tail is wave_tail·|ζh|^s, and those errors add up over all steps that the wave lasts.
    That sum is held to the local tolerance, and not to the threshold of a tail. The other numbers keep things in range.
    """
    h, wait, remaining = times
    speed, real_part = wave
    real_part = xp.minimum(real_part, 0.0)
    kick = xp.minimum((fade.stiffness_now + damping) / damping * h * speed, fade.most)
    power = xp.minimum(xp.maximum(speed * h, 1e-30), 100.0) ** stages
    lasting_steps = 1 + remaining / (1 - real_part * remaining) / h
    added_up = lasting_steps * power * (settings.wave_error / settings.wave_tail)
    lost = xp.minimum(added_up, 10 + 1 / (settings.wave_tail * power))  # No more than the whole wave can be lost.
    of_loss = lost * (settings.threshold / np.maximum(settings.local_tolerance, 1e-13))
    weight = xp.maximum(of_loss, xp.where(speed * h < 1, kick, 1.0))
    return xp.where(speed * remaining > 1, weight * xp.exp(real_part * wait), 0.0)


def add_drift(unknown: UnknownState, step: Step, judgement: Judgement, accepted: Flag) -> None:
    """Add up the rounding of a wave's phase. Every step rounds it the same way, so two solves may agree and be off."""
    counts = accepted & (unknown.wave_decay > -np.inf) & np.isfinite(judgement.travelled)
    drift = unknown.drift * np.exp(unknown.wave_decay * step.h) + PHASE_DRIFT * judgement.travelled
    unknown.drift = np.where(counts, drift, unknown.drift)
    unknown.largest_drift = np.maximum(unknown.largest_drift, unknown.drift)
