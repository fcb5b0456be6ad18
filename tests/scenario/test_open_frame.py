"""Keys of `[frame]` that a scenario leaves out stay open, so that the front end can decide them."""

import pytest

from twin.scenario import Session, load


def test_keys_that_were_left_out_stay_open_through_saving_and_overriding(tmp_path):
    load("kit", {"frame.slots": None}).save(tmp_path / "saved.toml")
    saved = load(tmp_path / "saved.toml", ["frame.blocks_per_s=25"])
    assert saved.settings.frame.model_fields_set.isdisjoint({"slots", "dwell"})
    assert "slots" in saved.with_overrides(["frame.slots=4"]).settings.frame.model_fields_set


@pytest.mark.parametrize(("given", "slots"), [({}, 10), ({"frame.slots": 5}, 5)])
def test_the_front_end_decides_open_slots_and_the_scenarios_node_does_not(given, slots):
    small = {"node.elements_per_chain": 16}
    one_chain = load("empty", small | {"node.rx_chains": 1}).twin()
    with Session(one_chain, load("empty", small | given).settings, "lockstep") as session:
        session.step()
        assert session.controller.frame.slots == slots
