import csv
import json
import shutil

import numpy as np
import pytest
import scipy.signal
import scipy.stats

from tests.helpers import ROOT, error, read
from torch_bf import URMWF, Enhancer
from torch_bf.cli import configs, main

pytest.importorskip("pyroomacoustics")
from torch_bf.evaluation import experiment, figures, mushra
from torch_bf.files.arrays import array_positions
from torch_bf.simulation import acoustics, scenes

AWKWARD_NAME = "=<img src=x onerror=alert(1)>$^$.model"
SMALL = ["--count", "2", "--rooms", "1", "--seconds", "2.5", "--rmnr", "[10]"]


def halve(mixture, noise, apply_to, sample_rate):
    return apply_to / 2


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("experiment")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        Enhancer(URMWF(reference_channel=0)).save(AWKWARD_NAME)
        assert main(["simulate", *SMALL]) == 0
        methods = [
            *experiment.PAPER_METHODS,
            "exact-mod-pmwf",
            "py:tests.evaluation.test_experiment.halve",
        ]
        assert (
            main(
                ["evaluate", "scenes", "--jobs", "1", "--model", AWKWARD_NAME, "--method", *methods]
            )
            == 0
        )
        assert main(["mushra", "build", "results", "--method", "mod-pmwf", AWKWARD_NAME]) == 0
    return folder


@pytest.fixture
def page():
    playwright = pytest.importorskip("playwright.sync_api")
    if not shutil.which("chromium"):
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        page, problems = (
            driver.chromium.launch(executable_path=shutil.which("chromium")).new_page(),
            [],
        )
        page.on("pageerror", lambda problem: problems.append(problem))
        page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda r: r.url.startswith("http") and problems.append(r.url))
        yield page
        assert not problems


def test_the_default_scene_is_the_papers(folder):
    row = rows(folder / "scenes/manifest.csv")[0]
    mixture, desired, interference = (
        read(folder / "scenes" / row[n]) for n in ("mixture", "desired", "interference")
    )
    assert len(mixture) == 5
    assert error(desired + interference, mixture) < 1e-6
    assert float(row["t60"]) == pytest.approx(0.38, abs=0.015)
    scene = scenes.make_scene(scenes.SceneConfig(count=2, rooms=1, seconds=2.5), 0)
    assert np.array_equal(scene.mix(10)["mixture"], mixture.float())
    assert np.mean((scene.early + scene.late) ** 2) == pytest.approx(
        np.mean(scene.noise**2), rel=1e-3
    )
    assert abs(scene.room.azimuths[0] - scene.room.azimuths[1]) == pytest.approx(180, abs=0.2)


def test_diffuse_noise_has_the_coherence_of_theory():
    field = acoustics.diffuse(
        np.random.default_rng(0).standard_normal((2, 200000)),
        array_positions("line:2:0.1"),
        16000,
    )
    hertz, coherence = scipy.signal.coherence(*field, 16000)
    assert np.abs(coherence - np.sinc(2 * hertz * 0.1 / 343) ** 2).max() < 0.08


def test_the_ranking(folder):
    results = rows(folder / "results/results.csv")
    gain, ddr = (
        {
            r["method"]: np.mean([float(o[key]) for o in results if o["method"] == r["method"]])
            for r in results
        }
        for key in ("seg_dir_gain", "seg_ddr")
    )
    assert gain["mod-pmwf"] > gain["gev-mvdr"] > max(gain["ur-mwf"], gain["isce"], gain["imce"])
    assert ddr["ur-mwf"] > ddr["mod-pmwf"] > ddr["isce"]
    assert ddr["py:tests.evaluation.test_experiment.halve"] == pytest.approx(6.02, abs=0.01)
    assert gain[f"'{AWKWARD_NAME}"] == gain["ur-mwf"]


def test_results_repeat_in_other_processes(folder, tmp_path):
    assert (
        main(
            [
                "evaluate",
                str(folder / "scenes"),
                "--method",
                "imce",
                "--jobs",
                "2",
                "-o",
                str(tmp_path),
            ]
        )
        == 0
    )
    again = rows(tmp_path / "results.csv")
    assert again == [
        r for r in rows(folder / "results/results.csv") if r["method"] in ("unprocessed", "imce")
    ]


def test_directivity_follows_the_active_talker():
    gains, azimuths = figures.directivity_over_time()
    lead = (gains[int(azimuths[0])] - gains[int(azimuths[1])])[:1200].reshape(4, -1)
    assert (np.median(lead, axis=1) * [1, -1, 1, -1] > 1).all()


def test_report_in_a_browser(folder, page):
    page.goto((folder / "results/report.html").as_uri())
    assert AWKWARD_NAME in page.inner_text("body")
    assert page.evaluate("[...document.images].map(i => i.naturalWidth > 500)") == [True] * 3
    page.wait_for_function("[...document.querySelectorAll('audio')].every(a => a.duration == 2.5)")
    assert page.locator("audio").count() == 12


def test_listening_test_in_a_browser(folder, page, tmp_path):
    orders = set()
    for _ in range(6):
        page.goto((folder / "results/mushra.html").as_uri())
        page.wait_for_selector("#sounds button")
        orders.add(tuple(page.evaluate("sounds.map(s => s.condition)")))
    assert len(orders) > 1
    assert "pmwf" not in page.inner_text("body")
    page.click("#reference")
    page.wait_for_function("position() > 0.5")
    before, after = page.evaluate(
        "[position(), (document.querySelector('#sounds button').click(), position())]"
    )
    assert before > 0.1
    assert after == pytest.approx(before, abs=0.1)
    scores = {"reference": 100, "unprocessed": 20, "mod-pmwf": 70, AWKWARD_NAME: 55}
    page.fill("#listener", "test")
    with page.expect_download() as download:
        for trial in (1, 2):
            page.wait_for_selector(f"text=Trial {trial} of 2")
            for place, condition in enumerate(page.evaluate("sounds.map(s => s.condition)")):
                assert page.is_disabled("#next")
                page.locator("#sounds button").nth(place).click()
                page.locator("#sounds input").nth(place).fill(str(scores[condition]))
            page.click("#next")
    download.value.save_as(tmp_path / "r.json")
    ratings = json.loads((tmp_path / "r.json").read_text())["ratings"]
    assert sorted((r["condition"], r["score"]) for r in ratings) == sorted([*scores.items()] * 2)
    assert "| mod-pmwf | 1 | 70.0" in mushra.analyse([tmp_path / "r.json"])


def test_rating_statistics(tmp_path):
    scores = {"a": [60, 70, 85], "b": [50, 65, 70]}
    for who in range(3):
        ratings = [
            {"trial": "t", "rmnr": 10, "condition": c, "score": s[who]} for c, s in scores.items()
        ]
        (tmp_path / f"{who}.json").write_text(
            json.dumps({"format_version": 1, "listener": who, "ratings": ratings})
        )
    text = mushra.analyse(sorted(tmp_path.iterdir()))
    assert "| a | 3 | 71.7 ± 31.3 |" in text
    assert (
        f"| a − b | +10.0 ± 12.4 | {scipy.stats.ttest_rel(*scores.values()).pvalue:.3g} |" in text
    )
    with pytest.raises(ValueError, match="both hold listener '0'"):
        mushra.analyse([tmp_path / "0.json"] * 2)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs/simulate").iterdir()), ids=lambda path: path.stem
)
def test_shipped_scene_configs(path, tmp_path, request):
    measured = (
        ["--responses", str(request.getfixturevalue("data") / "rir")]
        if path.stem == "measured"
        else []
    )
    assert main(["simulate", "--config", str(path), "-o", str(tmp_path), *SMALL, *measured]) == 0
    assert all(read(tmp_path / row["desired"]).any() for row in rows(tmp_path / "manifest.csv"))


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs/evaluate").iterdir()), ids=lambda path: path.stem
)
def test_shipped_study_configs_parse(path):
    studies = configs.parse("evaluate", experiment.Studies, "", ["--config", str(path)])[0].studies
    arrays = {study.scenes.arrays for study in studies.values() if study.measured}
    assert len(studies) > 1
    assert arrays == (set() if path.stem in ("no_harm", "other_voices") else {("circle:8:0.2",)})
