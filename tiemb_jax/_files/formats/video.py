"""Video files, decoded by FFmpeg through PyAV."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.stored import Request, Stored, check_cells, damaged, decoding, library
from tiemb_jax._files.units import Units

# Containers only: a playlist under a video's name could point FFmpeg at other files or hosts.
_OPTIONS = {
    "format_whitelist": "mov,avi,matroska,mpeg,mpegts,mpegvideo,asf,ogg",
    "protocol_whitelist": "file",
}
_FULL_RANGE = 2


def open_stored(path: Path, request: Request) -> Stored:
    """The first video stream."""
    av = library(path, "av", "video")
    # Before version 19, PyAV refuses a file whose tags are not UTF-8 unless it is told otherwise.
    lenient = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}

    def opened() -> Any:
        return av.open(str(path.resolve()), container_options=_OPTIONS, **lenient)

    with opened() as container:
        if not container.streams.video:
            raise InputError(f"{path} holds no video stream. Is it the right file?")
        video = container.streams.video[0]
        check_cells(path, (video.codec_context.height, video.codec_context.width))
        (count, times), rate = _survey(path, container, video), video.average_rate
    with opened() as container:
        first = next(container.decode(video=0))
        target = _pixel_format(first.format, request.channel)
        turns, (raw, notes) = round(getattr(first, "rotation", 0) / 90) % 4, _range(path, first)
        options = {"src_color_range": "JPEG", "dst_color_range": "JPEG"} if raw else {}

        def upright(frame: Any) -> np.ndarray:
            return np.rot90(frame.to_ndarray(format=target, **options), turns)

        pixels, size = upright(first), (first.height, first.width)
        notes += [f"Turned the frames of {path} by {90 * turns}°, as players do."] * bool(turns)

    def stream(start: int) -> Iterator[np.ndarray]:
        decoded = 0
        with decoding(path), opened() as container:
            # Seeking is not exact in every container, so earlier frames are decoded and dropped.
            for frame in container.decode(video=0):
                if frame.is_corrupt or (frame.height, frame.width) != size:
                    raise damaged(path, f"frame {decoded} is corrupt or changes size")
                decoded += 1
                if start < decoded <= count:
                    yield upright(frame)
        if decoded != count:
            raise damaged(path, f"{decoded} frames could be decoded where it lists {count}")

    luma = first.format.name.startswith(("yuv", "nv")) and pixels.ndim == 2
    return Stored(
        str(path),
        (count, *pixels.shape),
        pixels.dtype,
        stream=stream,
        labels="TYXK"[: pixels.ndim + 1],
        times=times,
        tick=1.0,
        units=Units.of(interval=rate and 1 / rate),
        notes=(*notes, *[f"Read the brightness of {path}. Give --channel for one colour."] * luma),
    )


def _range(path: Path, frame: Any) -> tuple[bool, list[str]]:
    """Whether a frame's brightness goes below video's black of 16, and would be clipped there."""
    if not frame.format.name.startswith(("yuv", "nv")) or frame.color_range == _FULL_RANGE:
        return False, []
    stored = frame.to_ndarray(format="gray", src_color_range="JPEG", dst_color_range="JPEG")
    # A codec's errors reach a little below black.
    if np.mean(stored < 14) < 0.01:
        return False, []
    return True, [f"{path} is darker than video's black, so its brightness is read as stored."]


def _pixel_format(source: Any, channel: int | None) -> str:
    bits = source.components[0].bits
    grey = source.name.startswith(("gray", "ya"))
    if grey and bits in (10, 12):
        return f"gray{bits}le"
    if grey or (channel is None and not source.is_rgb and not source.has_palette):
        return "gray16le" if bits > 8 else "gray"
    return "rgb48le" if bits > 8 else "rgb24"


def _survey(path: Path, container: Any, video: Any) -> tuple[int, np.ndarray | None]:
    """The number of frames and their times, from the packets alone."""
    ticks, packets = [], 0
    end = 0.0
    for packet in container.demux():
        if packet.size and packet.pts is not None:
            end = max(end, float((packet.pts + (packet.duration or 0)) * packet.time_base))
        if packet.stream.index != video.index or not packet.size:
            continue
        if packet.is_corrupt:
            raise damaged(path, f"frame {packets} is incomplete")
        packets += 1
        if not packet.is_discard:
            ticks.append(packet.pts)
    if not ticks:
        raise damaged(path, "it holds no frames")
    # AVI counts dropped frames too, but gives them their place in time.
    places = max(packets, round(end * (video.average_rate or 0)))
    if video.frames > (places if container.format.name == "avi" else packets):
        raise damaged(path, f"it holds {packets} of the {video.frames} frames that it lists")
    if "matroska" in container.format.name and container.duration:
        claimed = container.duration / 1e6
        if claimed - end > 2.5 * end / packets:
            raise damaged(path, f"it ends after {end:.3g} of its {claimed:.3g} seconds")
    if None in ticks or len(ticks) < 3:
        return len(ticks), None
    stamps = np.sort(ticks)
    steps = np.diff(stamps)
    # A steady rate, rounded to the container's clock, has steps that differ by one tick.
    line = np.linspace(stamps[0], stamps[-1], len(stamps))
    fine = (
        container.format.name != "avi"
        and np.abs(stamps - line).max() <= 1
        and video.time_base <= 0.001
    )
    if fine or (steps.min() > 2 and np.ptp(steps) <= 1):
        return len(ticks), None
    return len(ticks), stamps * float(video.time_base)
