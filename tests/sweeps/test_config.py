"""What Hydra's users type works as in Hydra, or is refused by name."""

import shlex
from pathlib import Path

import pytest
from hydra.errors import MissingConfigException

from todg_jax.config import command as commands
from todg_jax.config.keys import listed
from todg_jax.config.overrides import short_errors
from todg_jax.config.request import resolve


@pytest.fixture
def ask(monkeypatch, tmp_path):
    """The request of a command line, in a folder with some files."""
    monkeypatch.chdir(tmp_path)

    def request(line, config=None, **files):
        for name, text in ({"config": config} if config else {}).items() | files.items():
            path = Path("mine", f"{name.replace('__', '/')}.yaml")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        arguments = ["-cp", "mine"] * bool(config) + shlex.split(line)
        return resolve("sweep", commands._parser("sweep", "").parse_intermixed_args(arguments))

    return request


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("range(0.1,0.4,0.1)", [0.1, 0.2, 0.3]),
        ("range(0.7,0.4,-0.1)", [0.7, 0.6, 0.5]),
        ("range(1e-9,3e-9,1e-9)", [1e-9, 2e-9]),
        ("range(3)", [0, 1, 2]),
        ("sort(range(10,45,10),reverse=true)", [40, 30, 20, 10]),
        ("sort(range(45,10,-10))", [15, 25, 35, 45]),
        ("int(range(1,2.6,1.5))", [1, 2]),
        ("tag(log,choice(3,1))", [3, 1]),
    ],
)
def test_ranges_are_decimal_and_leave_out_their_stop(ask, text, values):
    assert ask(f"'zeta={text}'").config["zeta"] == values


def test_globs_and_dotted_names_choose_policies(ask):
    def names(line):
        return [policy["name"] for policy in ask(line).config["policy"]]

    assert names("'policy=glob(greedy*)'") == ["greedy", "greedy_longest"]
    assert names("'policy=glob(*,exclude=[greedy*,d*,l*,ex*,*manual])'") == [
        "energy_aware",
        "sca",
        "todg",
    ]
    assert names("policy=todg,my_module.Mine") == ["todg", "Mine"]


@pytest.mark.parametrize(
    "body",
    [
        "scenario: {base: bursty, devices: 6}",
        "scenario: bursty",
        "scenario: [fading, bursty]",
        "scenario: {base: paper, arrivals: {kind: trace, path: load.csv}}",
        "policy: [sca, my.Own]\nslots: 1e3\nscenario.devices: 010",
    ],
)
def test_a_defaults_list_changes_no_meaning(ask, body):
    assert ask("", f"defaults: [sweep, _self_]\n{body}").config == ask("", body).config


def test_a_defaults_list_composes_as_in_hydra(ask):
    files = {
        "common": "seeds: 4\nslots: 50\naxes: {scenario.servers: [1, 2]}",
        "scenario__lab": "defaults: [fading]\nchannels: 7",
        "experiment__fast": "# @package _global_\nslots: 9",
    }
    text = (
        "defaults: [sweep, common, _self_, {override scenario: lab}]\n"
        "seeds: 5\nscenario: {devices: 6}\naxes: {scenario.types: [1, 3]}"
    )
    request = ask("+experiment=fast", text, **files)
    config, (scenario,) = request.config, request.config["scenario"]
    assert (config["seeds"], config["slots"]) == (5, 9)
    assert list(config["axes"]) == ["scenario.servers", "scenario.types"]
    assert (scenario["name"], scenario["devices"], scenario["channels"]) == ("lab", 6, 7)
    assert scenario["capacity"]["kind"] == "rayleigh" and "epsilon" not in request.given
    assert ask("", "defaults: [_self_, common]\nseeds: 5").config["seeds"] == 4
    assert ask("-cd mine +experiment=fast").config["slots"] == 9


@pytest.mark.parametrize("start", ["", "defaults: [sweep, _self_]\n"])
def test_interpolations_see_the_overrides(ask, monkeypatch, start):
    monkeypatch.setenv("DATA", "/data")
    text = (
        "epsilon: 5\nbuffer: ${epsilon}\nout: ${scenario.name}/eps${epsilon}\nscenario:\n"
        "  base: paper\n  channels: ${.devices}\n"
        "  arrivals: {kind: trace, path: '${oc.env:DATA}/a'}"
    )
    config = ask("epsilon=30 scenario.devices=7", start + text).config
    assert (config["buffer"], config["out"]) == (30, "custom/eps30")
    assert config["scenario"][0]["channels"] == 7
    assert config["scenario"][0]["arrivals"]["path"] == "/data/a"
    assert ask("'out=${oc.env:DATA}/a' 'slots=${seeds}'").config["out"] == "/data/a"
    assert ask("'out=${now:%Y}'").config["out"].isdigit()
    assert ask("out=a", start + "out: ${oc.env:NOT_SET_ANYWHERE}").config["out"] == "a"
    scenarios = ask("scenario=paper,fading 'scenario.devices=${scenario.channels}'").config[
        "scenario"
    ]
    assert [scenario["devices"] for scenario in scenarios] == [20, 10]


def test_a_files_hydra_section_reaches_the_launcher(ask):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    text = (
        "defaults: [sweep, _self_, {override hydra/launcher: submitit_slurm}]\n"
        "hydra: {mode: MULTIRUN, launcher: {partition: a b}, sweeper: {params: {zeta: '1,2'}}}"
    )
    request = ask("hydra.launcher.mem_gb=3", text)
    assert request.hydra == [
        "hydra/launcher=submitit_slurm",
        "hydra.launcher.partition='a b'",
        "hydra.launcher.mem_gb=3",
    ]
    assert listed(request.config["zeta"]) == [1, 2]


@pytest.mark.parametrize(
    ("line", "config", "message"),
    [
        ("epsilon=1,2 'buffer=${epsilon}'", None, "buffer=.*swept key"),
        ("scenario.devices=3,6 'out=${scenario.devices}'", None, "swept key"),
        ("'out=${oc.env:NOT_SET_ANYWHERE}'", None, "NOT_SET_ANYWHERE"),
        ("'out=${hydra:runtime.cwd}'", None, "hydra:runtime.cwd"),
        ("'slots=${slots}'", None, "slots=.*[Rr]ecursive"),
        ("", "slots: ???", "slots is .*add slots="),
        ("'~buffer'", None, "buffer=null"),
        ("policy@other=sca", None, "@"),
        ("'zeta=interval(0,1)'", None, "use range"),
        ("'zeta=range(0,1,0)'", None, "step other than 0"),
        ("'policy=glob(x*)'", None, "matches no name"),
        ("", "defaults: [sweep, absent]", "absent"),
        ("-cd absent", None, "not a folder"),
        ("matcher=a.b matcher.k=1,2", None, "one value"),
    ],
)
def test_the_rest_is_refused_by_name(ask, line, config, message):
    with pytest.raises(ValueError, match=message):
        ask(line, config)


@pytest.mark.parametrize(
    ("launcher", "is_ours"), [("submitit_slurm", True), ("submitit_slrum", False)]
)
def test_a_missing_launcher_for_slurm_names_its_extra(launcher, is_ours):
    said = f"In 'hydra/config': Could not find 'hydra/launcher/{launcher}'\n\nAvailable options"
    with pytest.raises(ValueError, match=launcher) as caught, short_errors("config"):
        raise MissingConfigException(said)
    assert ("pip install '.[slurm]'" in str(caught.value)) == is_ours
