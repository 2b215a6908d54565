import pytest
import soundfile
import torch
import yaml

from tests.commands import Forked
from tests.helpers import ROOT, write_noise
from torch_bf import Enhancer, ModPMWF
from torch_bf.cli import main

pytest.importorskip("pytorch_lightning")
from torch_bf.simulation import speech
from torch_bf.simulation.scenes import SceneConfig
from torch_bf.training import data as datasets
from torch_bf.training import losses
from torch_bf.training.task import EnhancementTask

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def config(tmp_path):
    """Ten pairs of unequal length whose targets come from β = 0.6, and a config to learn β."""
    folder = tmp_path / "mes données"
    for index in range(10):
        name = f"speaker{index}-0.wav"
        mixture = write_noise(folder / "mixture" / name, 0.3 + 0.02 * index, seed=index)
        noise = write_noise(folder / "noise" / name, 0.12, seed=20 + index)
        (folder / "target").mkdir(exist_ok=True)
        soundfile.write(
            folder / "target" / name, Enhancer(ModPMWF(0.6))(mixture, noise).T, 16000, "FLOAT"
        )
    beamformer = {"class_path": "torch_bf.ModPMWF", "init_args": {"learnable": ["beta"]}}
    enhancer = {"class_path": "torch_bf.Enhancer", "init_args": {"beamformer": beamformer}}
    model = {
        "enhancer": enhancer,
        "noise": ["recording"],
        "losses": {"snr": 1.0},
        "learning_rate": 0.2,
        "decay": 0.75,
    }
    trainer = {"max_epochs": 3, "enable_progress_bar": False, "accelerator": "cpu"}
    content = {
        "model": model,
        "data": {"pairs": str(folder), "validation": 0.2, "batch_size": 2},
        "trainer": trainer,
    }
    (tmp_path / "c.yaml").write_text(yaml.dump(content, allow_unicode=True, width=1000))
    return tmp_path / "c.yaml"


def arguments(config, name, *more):
    return [
        "fit",
        "--config",
        str(config),
        "--trainer.default_root_dir",
        str(config.parent / name),
        *map(str, more),
    ]


def run_ranks(line):
    """Every run, and its ranks, fork from one import of torch and Lightning."""
    status, said = Forked(*line, "--trainer.strategy=ddp_fork").wait()
    assert status == 0, said
    return said


def learned_beta(config, name):
    return Enhancer.load(config.parent / name / "enhancer.safetensors").beamformer.beta.item()


def fit(config, name, *more):
    assert main(arguments(config, name, *more)) == 0
    return learned_beta(config, name)


def test_training_recovers_a_known_beta(config):
    assert fit(config, "run", "--trainer.max_epochs", 12) == pytest.approx(0.6, abs=0.01)
    assert (config.parent / "run" / "settings.png").stat().st_size > 1000


def test_a_resumed_run_equals_an_unbroken_one(config):
    stopped = fit(config, "broken", "--trainer.max_epochs", 1)
    assert (
        fit(config, "broken", "--ckpt_path", config.parent / "broken/last.ckpt")
        == fit(config, "whole")
        != stopped
    )


def test_two_processes_equal_one_with_twice_the_batch(config):
    run_ranks(arguments(config, "two", "--trainer.devices", 2))
    assert learned_beta(config, "two") == pytest.approx(
        fit(config, "one", "--data.batch_size", 4), abs=1e-5
    )


def test_validation_is_the_same_on_any_number_of_processes(config):
    def untrained_loss(processes):
        more = ("--trainer.devices", processes, "--trainer.max_epochs", 1, "--data.validation", 0.5)
        line = arguments(config, str(processes), *more, "--model.learning_rate", 0)
        run_ranks(line) if processes > 1 else main(line)
        checkpoint = torch.load(config.parent / str(processes) / "last.ckpt")
        return checkpoint["callbacks"]["ExportBest"]["best"]

    assert untrained_loss(3) == pytest.approx(untrained_loss(1), abs=1e-4)  # 5 pairs, in 3 shares.


def test_prepared_scenes_are_made_once_for_two_processes(tmp_path):
    line = ["fit", "post-filter", "-o", tmp_path / "run", "--data.prepared", tmp_path / "scenes"]
    line += ["--data.scenes.count=4", "--data.scenes.rooms=1", "--data.scenes.t60=[0.2,0.2]"]
    line += ["--data.scenes.seconds=0.5", "--data.scenes.arrays=line:3:0.1", "--data.prepare=live"]
    line += ["--data.prepare_workers=0", "--trainer.max_epochs=1", "--trainer.devices=2"]
    said = run_ranks([*map(str, line), "--trainer.accelerator=cpu", "--trainer.precision=32"])
    assert said.count("Preparing: 100%") == len([*(tmp_path / "scenes").iterdir()]) == 2
    assert (tmp_path / "run/network.safetensors").is_file()


def test_a_second_run_keeps_the_first_and_says_how_to_use_its_own(config, capsys):
    first = fit(config, "run", "--trainer.max_epochs", 1)
    assert (
        fit(config, "run", "--trainer.max_epochs", 2)
        != first
        == learned_beta(config, "run/earlier-1")
    )
    assert (config.parent / "run/earlier-1/last.ckpt").exists()
    said = capsys.readouterr().out
    assert all(words in said for words in ("a time constant of", "a gain of", "enhance INPUT"))
    preset = Enhancer.from_preset(config.parent / "run/preset.json", 16000)
    assert preset.beamformer.beta.mean() == pytest.approx(learned_beta(config, "run"), abs=1e-3)


def test_a_bad_batch_on_one_process_does_not_hang_the_other(config):
    folder = config.parent / "mes données"
    training = datasets.split_pairs(datasets.find_pairs(folder), 0.2)[0]
    for pair, value in zip(training, (torch.nan, 1e37), strict=False):
        length = soundfile.info(pair.files["target"]).frames
        soundfile.write(pair.files["target"], torch.full((length, 3), value), 16000, "FLOAT")
    cut = training[2].files["noise"]  # Its header is whole, so it fails only when it is read.
    write_noise(cut, 2, format="FLAC", subtype="PCM_16")
    cut.write_bytes(cut.read_bytes()[:20000])
    more = ("--trainer.devices", 2, "--data.batch_size", 1)
    run_ranks(arguments(config, "two", *more))
    assert 0.4 < learned_beta(config, "two") < 0.8


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_configs_as_people_save_them(config, encoding):
    expected = fit(config, "clean", "--trainer.max_epochs", 1)
    text = config.read_text().replace("learning_rate: 0.2", "learning_rate: 2e-1")
    config.write_bytes(text.replace("\n", "\r\n\r\n").encode(encoding))
    assert fit(config, "saved", "--trainer.max_epochs", 1) == expected


def test_mistakes_are_named_before_training(config, capsys):
    for options, words in (({"rate": 8000}, "8000 Hz"), ({"channels": 2}, "2 channels")):
        write_noise(config.parent / "mes données/target/speaker3-0.wav", **options)
        assert main(arguments(config, "run")) == 1
        message = capsys.readouterr().err
        assert "speaker3-0.wav" in message
        assert words in message
    config.write_text(config.read_text().replace("batch_size", "batch_sise"))
    with pytest.raises(SystemExit):
        main(arguments(config, "run"))
    assert "batch_sise" in capsys.readouterr().err


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.stem
)
def test_shipped_configs_learn(path, tmp_path, request):
    short = ["--trainer.max_epochs=1", "--data.scenes.count=1", "--data.scenes.rmnr=[10]"]
    short += ["--data.scenes.rooms=1", "--data.scenes.t60=[0.2,0.2]", "--data.scenes.seconds=1.5"]
    short += ["--data.scenes.arrays=line:3:0.1", "--data.prepare_workers=0", "--trainer.devices=1"]
    if "recogniser" in path.read_text():
        short.append(f"--model.recogniser={request.getfixturevalue('untrained_whisper')}")
    assert main(["fit", f"--config={path}", f"--trainer.default_root_dir={tmp_path}", *short]) == 0
    (optimizer,) = torch.load(tmp_path / "last.ckpt")["optimizer_states"]
    assert any(state["exp_avg"].any() for state in optimizer["state"].values()), "no gradient"
    waveform = write_noise(tmp_path / "a.wav")
    assert Enhancer.load(tmp_path / "enhancer.safetensors")(waveform).isfinite().all()


@pytest.mark.parametrize("name", losses.NAMES)
@pytest.mark.parametrize("noise", ["recording", "auto", "online"])
def test_silence_and_tones_leave_losses_finite(name, noise, untrained_whisper):
    enhancer = Enhancer(ModPMWF(learnable=("beta", "gamma")))
    task = EnhancementTask(enhancer, {name: 1.0}, (noise,), recogniser=untrained_whisper)
    signals = [
        torch.zeros(3, 4000),
        torch.sin(torch.arange(5000) * 0.3).expand(3, -1),
        torch.randn(3, 4500),
    ]
    loss = task.loss([{"mixture": s, "target": s, "noise": s, "turn": 0} for s in signals])
    gradients = torch.stack(torch.autograd.grad(loss, list(task.parameters())))
    assert loss.isfinite()
    assert gradients.isfinite().all()
    assert gradients.any()


def test_splits_share_no_speaker(tmp_path):
    for index in range(7):
        write_noise(tmp_path / f"s{index}-0.wav", channels=1)
    halves = datasets.split_scenes(SceneConfig(tmp_path), 0.3)
    training, validation = (set(speech.speakers(tmp_path, *half.speakers)) for half in halves)
    assert (len(training), len(validation), training & validation) == (5, 2, set())
    pairs = [datasets.Pair({}, frozenset(names)) for names in ("a", "b", "c", "ab", "bc", "ac")]
    training, validation = (
        {n for p in part for n in p.speakers} for part in datasets.split_pairs(pairs, 0.3)
    )
    assert (len(training), len(validation), training & validation) == (2, 1, set())
