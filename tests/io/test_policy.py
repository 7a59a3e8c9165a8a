from pathlib import Path

import numpy as np
import pytest

import jddvi
from jddvi.io import load, load_policy
from tests.io.tables import told

SAMPLE = Path(__file__).parents[2] / "examples" / "machine.csv"
POLICY = "state,action\nbroken,replace\nnew,run\nworn,service\nfailing,run\n"
MIXED = "State;Action;Prob\nnew;run;1\nnew;replace;0\nworn;run;25%\nworn;service;0,75\n"
MIXED += "failing;run;1\nbroken;replace;1"


@pytest.fixture(scope="module")
def machine():
    return load(SAMPLE, 0.9)


def test_actions_are_found_by_label(machine, write):
    np.testing.assert_array_equal(load_policy(write(POLICY.encode("utf-16")), machine), [0, 1, 0, 2])


@pytest.mark.parametrize(
    "content",
    [
        POLICY.replace("state,action", "idstate,best action"),
        POLICY.replace("state,action", "s,policy") + "#worn,run\n# checked in March, twice\n",
        POLICY + "new,run\n",
        "state,value,action\nbroken,1,replace\nnew,2,run\nworn,3,service\nfailing,4,run\n",
    ],
)
def test_forms_of_a_policy(content, machine, write):
    with told():
        np.testing.assert_array_equal(load_policy(write(content), machine), [0, 1, 0, 2])


def test_probabilities(machine, write):
    expected = [[1, 0, 0], [0.25, 0.75, 0], [1, 0, 0], [0, 0, 1]]
    np.testing.assert_array_equal(load_policy(write(MIXED), machine), expected)
    counts = write(MIXED.replace("25%", "1").replace("0,75", "3"))
    with told("lines 4, 5: state 'worn' .* sum to 4, not 1"):
        np.testing.assert_array_equal(load_policy(counts, machine, normalize=True), expected)


def test_a_terminal_state_needs_no_action(write):
    mdp = load(write(SAMPLE.read_text().replace("broken,replace,new,1,-1500", "")), 0.9, terminal="broken")
    for row in ("", "broken,\n"):
        np.testing.assert_array_equal(
            load_policy(write(POLICY.replace("broken,replace\n", row)), mdp)[:3], [0, 1, 0]
        )


def test_the_code_page_of_a_model_does_not_spoil_a_policy_in_utf8(machine, write):
    mdp = machine.replace(state_labels=["new", "износ", "failing", "broken"])
    for encoding in ("utf-8", "cp1251"):
        path = write(POLICY.replace("worn", "износ").encode(encoding))
        np.testing.assert_array_equal(load_policy(path, mdp, encoding="cp1251"), [0, 1, 0, 2])


def test_a_model_with_no_labels_goes_by_number(write):
    mdp = jddvi.MDP.from_dense(np.full((2, 2, 2), 0.5), [0, 1], 0.9)
    np.testing.assert_array_equal(load_policy(write("state,action\n1,0\n0,1.0"), mdp), [1, 0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (POLICY.replace("worn", "Worn"), "line 4: the model has no state 'Worn'. Did you mean 'worn'"),
        (
            POLICY.replace("service", "servce"),
            "line 4: the model has no action 'servce'. Did you mean 'service'",
        ),
        (POLICY.replace("service", ""), "line 4: the action is empty"),
        (POLICY.replace("service", "replace"), "line 4: action 'replace' is not allowed in state 'worn'"),
        (POLICY.replace("new,run\n", ""), "no row for state 'new'"),
        (POLICY + "worn,run", "lines 4, 6: state 'worn' has more than one action"),
        (MIXED.replace("25%", "24%"), "lines 4, 5: state 'worn' .* sum to 0.99, not 1.*--normalize"),
        (MIXED.replace("25%", "-25%"), "line 4: the probability '-25%'"),
    ],
)
def test_a_mistake_is_named(content, message, machine, write):
    with pytest.raises(ValueError, match=f"policy.csv: .*{message}"):
        load_policy(write(content, "policy.csv"), machine)
