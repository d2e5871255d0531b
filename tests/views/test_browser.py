import dataclasses
import io

import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image

import tiemb_jax as tj
from tiemb_jax._cli.main import main

pytestmark = pytest.mark.slow
PICTURE = "canvas => canvas.toDataURL()"


def go_to(page, number):
    page.fill("#time", str(number))
    page.wait_for_selector(f"#now:text-is('Frame {number}')")


def pixel_of(page, across, down):
    """The pixel at given fractions of a square picture, inside its margins."""
    box = page.locator("#frame").bounding_box()
    side = box["height"] - 26
    return 46 + (box["width"] - 58 - side) / 2 + across * side, 6 + down * side


@pytest.fixture
def page(crossing, report, visit):
    model, truth, frames = crossing
    extra = {name: np.full(len(truth), 0.9) for name in ("sigma_x", "sigma_y", "existence")}
    return visit(report(frames, tj.Tracks(truth.to_dict() | extra), model=model, truth=truth))


def test_the_slider_changes_both_pictures_and_every_chart(page):
    canvases = page.locator("#frame, #residual, #charts canvas").all()
    seen = []
    for number in (10, 50, 10):
        go_to(page, number)
        seen.append([canvas.evaluate(PICTURE) for canvas in canvases])
    assert len(canvases) == 6 and seen[0] == seen[2]
    assert all(one != other for one, other in zip(seen[0], seen[1], strict=True))


def test_play_the_keys_and_the_charts_move_through_time(page):
    go_to(page, 0)
    page.click("h1")
    page.keyboard.press("ArrowRight")
    page.wait_for_selector("#now:text-is('Frame 1')")
    page.click("#play")
    page.wait_for_selector("#now:text-matches('Frame [1-7][0-9]')")
    page.click("#play")
    assert page.inner_text("#play") == "Play"
    width = page.locator("#counts").bounding_box()["width"]
    page.click("#counts", position={"x": width - 13, "y": 30})
    page.wait_for_selector("#now:text-is('Frame 79')")


def test_every_option_changes_the_picture(page):
    go_to(page, 30)
    actions = [
        lambda: page.select_option("[name=trail]", "Infinity"),
        lambda: page.fill("[name=contrast]", "1"),
        lambda: page.click("#closer"),
        lambda: page.click("#list tbody tr"),
        *(
            lambda n=n: page.click(f"[name={n}]")
            for n in ("ellipses", "numbers", "truth", "tracks")
        ),
        lambda: page.click("#whole"),
    ]
    seen = {page.locator("#frame").evaluate(PICTURE)}
    for action in actions:
        action()
        seen.add(page.locator("#frame").evaluate(PICTURE))
    assert len(seen) == len(actions) + 1


def test_a_track_is_drawn_on_its_cell_with_its_ellipse_tilted(crossing, report, visit):
    frames = np.zeros((1, 12, 12), np.float32)
    frames[0, 3, 8] = 9
    row = {
        "track": 0,
        "frame": 0,
        "x": 25,
        "y": -25,
        "sigma_x": 6,
        "sigma_y": 6,
        "correlation": 0.8,
    }
    tracks = tj.Tracks({name: [value] for name, value in row.items()})
    page = visit(report(frames, tracks, model=crossing[0], axes="TYX"))

    image = Image.open(io.BytesIO(page.locator("#frame").screenshot()))

    def colour(x, y):
        return list(image.getpixel(pixel_of(page, (x + 60) / 120, (y + 60) / 120))[:3])

    assert colour(25, -25) == [230, 159, 0] and colour(22, -22) == [255] * 3
    tip = 6 * (-2 * np.log(0.05) * 1.8 / 2) ** 0.5
    assert colour(25 + tip, -25 + tip)[0] > 60 and colour(25 + tip, -25 - tip) == [0] * 3
    x, y = pixel_of(page, 85 / 120, 35 / 120)
    page.hover("#frame", position={"x": x, "y": y})
    assert all(text in page.inner_text("#tip") for text in ("Track 0", "x 25.0", "value ≈ 9"))


def test_names_that_look_like_markup_stay_text(crossing, tmp_path, read, visit):
    model, truth, frames = crossing
    name = "<img src=x onerror=alert(1)><!--<script>$title &amp; é"
    paths = [str(tmp_path / f"{name}.{suffix}") for suffix in ("npy", "csv", "toml")]
    np.save(paths[0], frames)
    truth.save(paths[1])
    tj.save_model(model, paths[2])
    assert main(["report", *paths[:2], "-c", paths[2], "-qo", str(tmp_path / "r.html")]) == 0
    page = visit(read(tmp_path / "r.html"))
    assert all(name in text for text in (page.title(), *map(page.inner_text, ("h1", "#files"))))
    assert page.locator("img").count() == page.locator("#scenery img[src^='data:']").count()


def test_an_empty_table_over_missing_frames_without_a_model_opens(no_tracks, report, visit):
    page = visit(report(iter(np.full((3, 5, 7), np.nan)), no_tracks, truth=no_tracks))
    assert page.inner_text("#listed") == "There are none." and page.is_hidden("#residual")
    assert "no residual" in page.inner_text("#notes")


@pytest.mark.parametrize("kind", ["placed", "unplaced", "links", "several values"])
def test_listed_sensors_are_drawn(crossing, report, visit, kind):
    model, truth, _ = crossing
    random = np.random.default_rng(0)
    model = dataclasses.replace(
        model, geometry=tj.Sensors(positions=random.uniform(-60, 60, (30, 2)))
    )
    frames, axes = random.rayleigh(2, (80, 30)), "TS"
    if kind == "links":
        model = dataclasses.replace(
            model,
            geometry=tj.Sensors(positions=random.uniform(-60, 60, (30, 4))),
            signal=tj.CustomSignal(mean=lambda _, s, at: jnp.exp(-((at[2] - s[0]) ** 2))),
        )
    if kind == "several values":
        model = dataclasses.replace(
            model,
            signal=tj.CustomSignal(
                mean=lambda _, s, at: jnp.stack([at[0] - s[0], at[1] - s[2]], -1)
            ),
            noise=tj.CustomNoise(
                mean=lambda _, h: h, covariance=lambda _, r: jnp.tile(jnp.eye(2), (30, 1, 1))
            ),
        )
        frames, axes = random.normal(size=(80, 30, 2)), None
    page = visit(report(frames, truth, model=None if kind == "unplaced" else model, axes=axes))
    seen = set()
    for number in (0, 1):  # No target is there yet, so only the sensors' values differ.
        go_to(page, number)
        seen.add(page.locator("#residual").evaluate(PICTURE))
    assert len(seen) == 2 and "30 sensors" in page.inner_text("#files")


def test_another_trackers_table_plays_over_real_video(recordings, report, visit):
    folder = recordings / "bulk_water"
    tracks, model = (
        tj.load_tracks(folder / "trackpy_bright.csv"),
        tj.load_model(folder / "model.toml"),
    )
    page = visit(report(folder / "crop.tif", tracks, model=model))
    go_to(page, 99)
    assert page.locator("#list tbody tr").count() == 30 and page.is_hidden("[name=ellipses]")
