"""The scenario's model settles a sweep's policies and keys, and files hold public names."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import todg_jax as todg
from todg_jax.config import command as commands
from todg_jax.config.keys import settings
from todg_jax.config.request import from_keywords, resolve
from todg_jax.core.catalogue import Catalogue, Quantity
from todg_jax.core.policy_file import name_of
from todg_jax.core.reporting import Reporting
from todg_jax.sweeps.grid import make_grid


class Exploring(todg.tasks.Policy):
    epsilon: float = 0.1

    def place(self, state, seen):
        return (seen.size < self.epsilon).astype(int)


def config_of(*line, name="sweep"):
    return resolve(name, commands._parser(name, "").parse_intermixed_args(line)).config


def targets(config):
    return [policy["_target_"] for policy in config["policy"]]


def test_the_scenario_settles_a_name_that_both_models_have():
    both = "policy=local,learned"
    assert targets(config_of(both)) == ["todg_jax.Local", "todg_jax.Learned"]
    of_tasks = ["todg_jax.tasks.Local", "todg_jax.tasks.Learned"]
    assert targets(config_of(both, "scenario=tang")) == of_tasks
    assert targets(config_of("scenario=tang", name="train")) == of_tasks[1:]
    keys = {"scenario": todg.scenario("qeco"), "policy": "local"}
    assert targets(from_keywords("sweep", keys).config) == of_tasks[:1]


def test_a_glob_stays_within_one_model():
    config = config_of("scenario=glob(*)", "policy=glob(*)")
    names = {option["name"] for option in config["scenario"] + config["policy"]}
    assert {"paper", "todg", "local"} <= names and not {"tang", "random"} & names
    config = config_of("scenario=glob([tang,qeco])", "policy=glob(*)")
    assert len(config["scenario"]) == 2
    assert all(target.startswith("todg_jax.tasks.") for target in targets(config))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sweep scenario=tang policy=local,todg", "todg is of another model.*earliest_finish"),
        ("sweep policy=random", "random is of another model.*the fluid model; choose.*greedy"),
        ("train scenario=tang policy=sca", "sca is of another model"),
        ("sweep scenario=paper,tang policy=local", "run a sweep for each model"),
    ],
)
def test_two_models_do_not_mix(command, line, message):
    assert re.search(message, command(*line.split()))
    assert not list(Path().iterdir())


def test_the_fluid_models_defaults_do_not_reach_a_field_of_another_models_policy():
    def epsilons(**keys):
        config = from_keywords("sweep", {"scenario": "qeco", "policy": Exploring} | keys).config
        return [point.job.inputs.policy.epsilon for point in make_grid(config).points]

    assert epsilons() == [0.1]
    assert epsilons(epsilon=[0.2, 0.3]) == [0.2, 0.3]


def test_files_hold_public_names():
    assert name_of(todg.Learned) == "todg_jax.Learned"
    assert name_of(todg.tasks.Learned) == "todg_jax.tasks.Learned"
    config = from_keywords("sweep", {"policy": [todg.TODG(3), todg.tasks.Local]}).config
    assert targets(settings(config)) == ["todg_jax.TODG", "todg_jax.tasks.Local"]


def test_a_bare_catalogue_says_enough_and_survives_its_file():
    quantities = {
        "done": Quantity("Done", "jobs", "higher", total=True),
        "wait": Quantity("Wait", "slots", "lower", needs="done"),
        "seen": Quantity("Seen"),
    }
    described = Reporting().described(Catalogue(quantities, score="done", work="done"))
    catalogue = Catalogue.from_json(json.loads(json.dumps(described.as_json())))
    assert (catalogue.paired, catalogue.costs) == (["done", "wait"], ["wait"])
    assert catalogue.needed_for("type_wait_2") == "type_done_2"
    assert catalogue.is_total("type_done_0") and not catalogue.is_total("wait")


def test_policies_of_whole_tasks_are_named_and_keep_the_fields_in_which_they_differ():
    config = config_of("scenario=qeco", "policy={Mine:local,Theirs:offload}")
    assert [policy["name"] for policy in config["policy"]] == ["Mine", "Theirs"]
    assert targets(config) == ["todg_jax.tasks.Local", "todg_jax.tasks.Offload"]
    policies = [todg.tasks.EarliestFinish(1.5), todg.tasks.Backpressure(2.0), "random"]
    grid = make_grid(from_keywords("sweep", {"scenario": "qeco", "policy": policies}).config)
    assert grid.columns == ["policy", "policy.caution"]
    assert grid.labels == [["EarliestFinish", 1.5], ["Backpressure", 2], ["random", None]]


def test_a_field_with_a_number_for_each_device_gets_no_column():
    policies = [todg.TODG(zeta_device=np.full(45, zeta)) for zeta in (0.1, 0.2)]
    grid = make_grid(from_keywords("sweep", {"policy": policies}).config)
    assert grid.columns == ["policy", "epsilon", "delta", "zeta"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"policy": {"epsilon": 3}}, "no _target_"),
        ({"policy": {"": "todg"}}, "must be some text"),
        ({"policy": {"A": [todg.TODG(), todg.SCA()]}}, "give them distinct names"),
        ({"policy": {"A": [todg.TODG(), todg.TODG()]}}, "give them distinct names"),
        ({"devices": 30}, "did you mean 'scenario.devices'"),
        ({"send_limit": 1}, "did you mean 'scenario.send_limit'"),
        ({"tasks.rate": 3}, "did you mean 'scenario.tasks.rate'"),
        ({"slot": 0.1}, "did you mean 'scenario.slot' or 'slots'"),
        ({"axes": {"types": [1, 2]}}, "did you mean 'scenario.types'"),
        ({"caution": 2}, "did you mean 'policy.caution'"),
        ({"colour": 2}, "unknown key 'colour'; choose from"),
    ],
)
def test_a_mistaken_key_or_name_gets_a_remedy(keys, message):
    with pytest.raises(ValueError, match=message):
        make_grid(from_keywords("sweep", keys).config)


def test_the_help_lists_what_is_packaged_for_each_model(command, capsys):
    assert not command("train", "--help")
    _, fluid, tasks = capsys.readouterr().out.split("packaged for ")
    assert {"paper", "phones", "todg", "local"} <= set(re.findall(r"\w+", fluid))
    assert {"tang", "offload", "local"} <= set(re.findall(r"\w+", tasks))
    assert "tang" not in fluid and "todg" not in tasks
