"""What lies under the targets."""

from dataclasses import dataclass

from jax.tree_util import register_dataclass

from tiemb_jax._models.fields import FINITE, NOT_NEGATIVE, POSITIVE, Numbers, choice, number, static


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Background:
    """What `track` takes out of each frame first.

    `auto` estimates a smooth image from the recording, over `size` cells. `static` also removes
    whatever stays in place, such as stars. `constant` is `level`.

    With `growth`, the noise's variance at a background b is taken to be 1 + growth × (b - `level`)
    times that at `level`, and frames are divided by the root of that, which makes it even.

    The `bad_cells`, each [column, row], count as missing, and so do values that equal `padding`.
    With `skip_flashes`, so does a frame whose level jumps and falls back.

    With `follow`, the scene is fitted to each frame, and docs/scene.md describes the later fields.
    """

    method: str = choice("none", "auto", "constant", "static")
    size: int | None = static(None, least=3)
    level: Numbers | None = number(FINITE, None)
    growth: Numbers | None = number(POSITIVE, None)
    bad_cells: Numbers | None = number(NOT_NEGATIVE, None, ranks=(2,))
    skip_flashes: bool = choice(False, True)
    follow: bool = choice(False, True)
    register: bool = choice(False, True)
    carried: bool = choice(False, True)
    measure_noise: bool = choice(False, True)
    usual_sigma: Numbers | None = number(POSITIVE, None)
    whitening: Numbers | None = number(FINITE, None, ranks=(1, 2, 3))
    wcs: bool = choice(False, True)
    compress: bool = choice(False, True)
    decibel: Numbers | None = number(POSITIVE, None)
    padding: Numbers | None = number(FINITE, None)
