"""The report's pictures of the scene, its drift, the evidence, and the diffusion."""

import base64
import functools
import io
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tiemb_jax._background.follow import Follower
from tiemb_jax._errors import InputError
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._pipeline.closing import named_frames
from tiemb_jax._pipeline.ghosts import Decoys, decoys_of
from tiemb_jax._pipeline.timeline import Timeline
from tiemb_jax._summary.tables import Columns, mean_squared_displacement, summarise
from tiemb_jax._views.report.faults import Faults
from tiemb_jax._views.report.pictures import projected
from tiemb_jax._views.report.stamps import Stamps
from tiemb_jax._views.report.subject import Subject

BYTES = 800_000
"""The most that the pictures add to a page."""


def pictures(
    subject: Subject,
    follower: Follower | None,
    stamps: Stamps,
    faults: Faults | None,
    span: range,
    notes: list[str],
) -> list[dict[str, str]]:
    """A title, a hint and an image for each that there is."""
    drawings: list[tuple[str, str, Callable[[Axes], None]]] = []
    if faults is not None and faults.worst:
        hint = "The residual, where a plain spot has no track (+) or a track sits on nothing (−)."
        drawings.append(("Left in the residual", hint, faults.draw))
        notes += [f"{name} in {named_frames(own)}." for name, own in faults.frames.items()]
    if len(stamps.names):
        hint = "The mean of so many frames. A real target is a round spot in the middle."
        drawings.append(("Stacked along the tracks", hint, stamps.draw))
    if follower is not None and follower.scene is not None:
        hint = "What was fitted to the last frames and taken out. A target in it is being lost."
        drawings.append(
            ("Scene", hint, functools.partial(_scene, follower.scene, follower.aim.sign))
        )
    if follower is not None and follower.background.register:
        hint = "Where the scene lay in each frame, from where it began."
        drawings.append(("Drift", hint, functools.partial(_drift, follower.poses, span)))
    if (decoys := _decoys(subject, notes)) is not None:
        hint = "Decoys hold no targets. Tracks to the right of them are beyond what clutter earns."
        drawings.append(("Evidence", hint, functools.partial(_evidence, subject.tracks, decoys)))
    try:
        arguments = subject.tracks, subject.model
        constants = summarise(*arguments, times=subject.recording.times)["diffusion"]
        curve = mean_squared_displacement(*arguments, times=subject.recording.times)
    except InputError as error:
        notes.append(f"There is no diffusion. {error}")
    else:
        if len(curve["lag"]):
            hint = "Each track's constant, in the table's units of length and of time."
            drawings.append(("Diffusion", hint, functools.partial(_diffusion, constants)))
            hint = "Without drift or the errors of the positions. Free diffusion has a slope of 1."
            title = "Mean squared displacement"
            drawings.append((title, hint, functools.partial(_displacement, curve)))
    return [{"title": title, "hint": hint, "image": _image(draw)} for title, hint, draw in drawings]


def _decoys(subject: Subject, notes: list[str]) -> Decoys | None:
    model, recording = subject.model, subject.recording
    if (
        model is None
        or model.filter.false_share is None
        or "evidence" not in subject.tracks.columns
    ):
        return None
    if not (recording.repeatable and recording.frames):
        notes.append("There are no decoys, because they need a recording of a known length.")
        return None
    columns = subject.tracks.to_dict()
    tracks = Tracks({name: values for name, values in columns.items() if name != "run"})
    try:
        return decoys_of(
            Timeline(model, recording), lambda: [tracks], recording.frames, subject.run
        )
    except InputError as error:
        notes.append(f"There are no decoys. {error}")
        return None


def _image(draw: Callable[[Axes], None]) -> str:
    figure, file = Figure(figsize=(4, 3.2), layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    figure.savefig(file, format="png", dpi=110, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def _scene(scene: np.ndarray, sign: int, ax: Axes) -> None:
    if scene.ndim == 1:
        ax.plot(scene)
        return
    scene = projected(scene, sign) if scene.ndim == 3 else scene
    low, high = np.percentile(scene, [0.5, 99.5])
    ax.imshow(scene, cmap="gray", vmin=low, vmax=high)
    ax.set_axis_off()


def _drift(poses: np.ndarray, span: range, ax: Axes) -> None:
    numbers = np.array(span[:: 1 + len(span) // 2000])
    for name, shifts in zip("xyz", poses[numbers, -2::-1].T, strict=False):
        ax.plot(numbers, shifts, label=name)
    ax.set(xlabel="frame", ylabel="cells")
    ax.legend(title=f"turned by {np.degrees(np.ptp(poses[numbers, -1])):.2f}°")


def _evidence(tracks: Tracks, decoys: Decoys, ax: Axes) -> None:
    own = tracks["evidence"][np.unique(tracks["track"], return_index=True)[1]]
    sets = {"tracks": (own, 1.0)}
    sets |= {
        f"{kind} decoys": (decoys.evidence[kind], decoys.weights[kind]) for kind in decoys.weights
    }
    for name, (evidence, weight) in sets.items():
        ordered = np.sort(np.maximum(evidence, 1))[::-1]
        counts = weight * np.arange(1, len(ordered) + 1)
        ax.plot(ordered, counts, ".-", label=name + ": none" * (not len(ordered)))
    ax.set_xlim(1, 2 * max(np.max(evidence, initial=10) for evidence, _ in sets.values()))
    ax.set(xscale="log", xlabel="evidence (log likelihood ratio)", ylabel="tracks with as much")
    ax.set_ylim(bottom=0)
    ax.legend()


def _diffusion(constants: np.ndarray, ax: Axes) -> None:
    constants = constants[np.isfinite(constants)]
    top = max(constants.max(), 1e-20)
    # Those that are still have no least value, so the first bar holds them all.
    shown = np.maximum(constants, 1e-4 * top)
    ax.hist(shown, np.geomspace(min(shown.min(), top / 10) / 1.2, 1.2 * top, 25).tolist())
    ax.axvline(constants.mean(), color="black", label=f"mean {constants.mean():.3g}")
    ax.set(xscale="log", xlabel="D", ylabel="tracks")
    ax.tick_params(which="minor", labelbottom=False)
    ax.legend()


def _displacement(curve: Columns, ax: Axes) -> None:
    ax.errorbar(curve["time"], curve["msd"], curve["msd_error"], fmt=".-")
    scale = "log" if np.all(curve["msd"] > 0) else "linear"
    ax.set(xscale=scale, yscale=scale, xlabel="time", ylabel="MSD")
