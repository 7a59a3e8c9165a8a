"""What people call the columns of a table, and which columns each kind of table has."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass


def _with_ids(names: str) -> list[str]:
    """The names, and then their forms such as `idstatefrom` and `action_name`."""
    forms = ("id{}", "{}id", "{}idx", "{}index", "{}name", "{}label")
    return names.split() + [form.format(name) for form in forms for name in names.split() if len(name) > 2]


# As `heading_key` spells them. Of two that a header has, the earlier in its list is read.
_STATE = _with_ids(
    "state currentstate fromstate from statefrom states sourcestate startstate originstate initialstate "
    "oldstate prevstate previousstate laststate currstate curstate presentstate statet source src origin "
    "start current s st s0 state0 s1 state1 i observation obs"
)
_NEXT_STATE = _with_ids(
    "nextstate tostate successor next to stateto statenext nextstates successorstate newstate endstate "
    "targetstate destinationstate deststate resultstate resultingstate stateprime statet1 target destination "
    "dest dst end sprime sp snext nexts ns st1 s2 state2 s1 state1 j nextobservation nextobs"
)
_EARLIER_STATE = ["prevstate", "previousstate", "laststate", "oldstate", "fromstate", "from"]
_ACTION = _with_ids("action actions actiontaken actiont act decision control a at")
_CHOSEN_ACTION = ["action", "actions", "policy", "bestaction", "optimalaction", *_ACTION]
_PROBABILITY = ["probability", "prob", "p", "probabilities", "probs", "proba", "pr"]
_TRANSITION_PROBABILITY = ["transitionprobability", "transitionprob", "transprob", "tsas", "pij"]
COUNTS = ["count", "counts", "frequency", "freq"]
_REWARD = ["reward", "rewards", "immediatereward", "expectedreward", "transitionreward", "rewardvalue"]
_REWARD += ["payoff", "rew", "r", "rt", "rt1"]
_COST = ["cost", "costs", "immediatecost", "expectedcost", "c"]
_DONE = ["terminated", "done", "terminal", "isterminated", "isdone", "isterminal", "dones", "terminals"]

# Headings that no table reads, though what they hold would change the model.
_EFFECTS = {
    "discount": re.compile(r".*discount.*|gamma|γ|beta|β"),
    "amount": re.compile(r".*(reward|cost|penalt|payoff|profit|revenue|bonus|utility|terminalvalue).*|r|c"),
    "ending": re.compile(
        r"(is|not)?(next)?(state|episode|game)?(is)?(termin.*|truncated|absorbing|final|done|ends?|over)"
        r"(state|(of)?episode)?"
    ),
    "factor": re.compile(
        r"(is|action)?(allowed|feasible|valid|legal|available|enabled|active|mask)|weight|(transition)?rate"
        r"|duration|(sojourn|holding)time|.*prob(?!lem).*|p"
    ),
    "index": re.compile(r"t|time|timestep|step|stage|period|epoch|season|player|scenario"),
    "horizon": re.compile(r"(time)?horizon"),
}
_ROW_NUMBERS = re.compile(
    r"((unnamed|indexlevel)\d+)?|(row|line|transition|record)?(id|index|idx|no|nr|num|number)?|x|v1"
)
_KNOWN = {*_STATE, *_NEXT_STATE, *_ACTION, *_TRANSITION_PROBABILITY}
_UNIT = re.compile(r"(?<=.)[(\[][^()\[\]]*[)\]]$", re.DOTALL)
_PRIME = re.compile(r"(?<=^s)_$|(?<=^s)['’′]$|(?<=^state)['’′]$")


def heading_key(heading: str) -> str:
    """Reduce a heading to its letters and digits, without a unit: 'Reward (EUR)' is 'reward'."""
    heading = _PRIME.sub("prime", unicodedata.normalize("NFKC", heading).casefold())
    whole, without_unit = (re.sub(r"[\W_]", "", text) for text in (heading, _UNIT.sub("", heading)))
    return whole if whole in _KNOWN else without_unit  # 'State (to)' has no unit


def effect(heading: str) -> str | None:
    """What an ignored column would change in the model, if its heading shows that: a key of `_EFFECTS`."""
    key = heading_key(heading)
    return next((kind for kind, pattern in _EFFECTS.items() if pattern.fullmatch(key)), None)


def is_index(heading: str) -> bool:
    """Whether a heading is one that people and programs give to the numbers of the rows."""
    return bool(_ROW_NUMBERS.fullmatch(heading_key(heading)))


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of table.

    Attributes:
        names: each column's accepted headings.
        required: groups of columns. A complete header has at least one column of each group.
        describes_model: whether an ignored column, such as `discount`, may bear on the result.
    """

    names: Mapping[str, Sequence[str]]
    required: Sequence[Sequence[str]]
    describes_model: bool = True

    @property
    def holds_transitions(self) -> bool:
        return ["next_state"] in self.required

    def positions(self, header: Sequence[str]) -> dict[str, int]:
        """Where the header has each column that it has."""
        words = [(i, heading) for i, heading in enumerate(header) if not heading[:1].isdigit()]  # for speed
        free = {heading_key(heading): i for i, heading in reversed(words)}
        positions = {}
        if self._arrives_in_state(free):
            positions["next_state"] = free.pop("state")
        for name, keys in self.names.items():
            if key := next((key for key in keys if key in free), None):
                positions[name] = free.pop(key)
        return positions

    def missing(self, positions: Mapping[str, int]) -> list[str]:
        return [group[0] for group in self.required if positions.keys().isdisjoint(group)]

    def lacking(self, positions: Mapping[str, int]) -> list[str]:
        """The missing columns that the table cannot do without. Transitions with no rewards pay 0."""
        return [name for name in self.missing(positions) if name != "reward" or not self.holds_transitions]

    def is_amount(self, heading: str) -> bool:
        return heading_key(heading) in (*_REWARD, *_COST)

    def meaning(self, heading: str) -> str | None:
        """The column that a heading stands for, if any."""
        key = heading_key(heading)
        return next((name for name, keys in self.names.items() if key in keys and key not in COUNTS), None)

    def check(self, header: Sequence[str], place: str) -> None:
        """Refuse a header that lacks a column, has one twice, or misspells one that may be left out.

        `place` starts each message, as "line 3: " does.
        """
        positions, keys = self.positions(header), list(map(heading_key, header))
        unread = [key for i, key in enumerate(keys) if i not in positions.values()]
        has_costs = self.missing(positions) == ["reward"] and not set(_COST).isdisjoint(unread)
        if missing := ["reward"] if has_costs else self.lacking(positions):
            headings = list(filter(None, header))
            raise ValueError(
                f"{place}the header has no column {' or '.join(map(repr, missing))}, "
                f"only {', '.join(map(repr, headings[:20]))}. {self._advice(missing, unread)}"
            )
        for name, position in positions.items():
            if name != "done" and keys.count(keys[position]) > 1:
                raise ValueError(f"{place}the header has more than one column {name!r}.")
        for name in self.names:
            close = difflib.get_close_matches(heading_key(name), unread, 1, 0.8)
            if close and name not in (*positions, "done"):
                heading = header[keys.index(close[0])]
                raise ValueError(f"{place}the header has {heading!r} but no {name!r}. Rename or remove it.")

    def describe(self) -> str:
        columns = f"The columns are {', '.join(name for name in self.names if name != 'done')}."
        matrix = " A square matrix needs the same labels on its rows and its columns."
        return columns + matrix if self.holds_transitions else columns

    def _arrives_in_state(self, keys: Collection[str]) -> bool:
        """Whether `state` is the next state, as beside `previous_state`.

        Not so if the rewards are in a second table, where `state` could then mean either.
        """
        return (
            all([name] in self.required for name in ("next_state", "reward"))
            and "state" in keys
            and any(key in keys for key in _EARLIER_STATE)
            and not any(key in keys for key in self.names["next_state"])
        )

    def _advice(self, missing: list[str], unread: list[str]) -> str:
        if missing == ["reward"] and not set(_COST).isdisjoint(unread):
            return "To read the costs, give --minimize (minimize=True in Python)."
        rename = "If it has another heading, rename it. " if any(unread) else ""
        if missing == ["probability"]:
            return f"{rename}If each row is one sampled transition, add a column 'count' with 1 in every row."
        return self.describe()


def model_layout(*, minimize: bool, has_rewards: bool) -> Layout:
    """A table of transitions. If its rewards are elsewhere, a column of them is found only to be refused."""
    names = {
        "state": _STATE,
        "action": _ACTION,
        "next_state": _NEXT_STATE,
        "probability": _PROBABILITY + _TRANSITION_PROBABILITY + COUNTS,
        "reward": _reward_names(minimize),
        "done": _DONE,
    }
    required = [["state"], ["next_state"], ["probability"]]
    return Layout(names, [*required, ["reward"]] if has_rewards else required)


def reward_layout(model_headings: Mapping[str, str], *, minimize: bool) -> Layout:
    """A table of rewards. A heading such as `s1` means here what it means in the table of transitions."""
    meanings = {heading_key(heading): name for name, heading in model_headings.items()}
    keys = {
        name: [key for key in dict.fromkeys([*usual, *meanings]) if meanings.get(key, name) == name]
        for name, usual in (("state", _STATE), ("action", _ACTION), ("next_state", _NEXT_STATE))
    }
    return Layout(keys | {"reward": [*_reward_names(minimize), "value"]}, [list(keys), ["reward"]])


POLICY_LAYOUT = Layout(
    {"state": _STATE, "action": _CHOSEN_ACTION, "probability": _PROBABILITY},
    [["state"], ["action"]],
    describes_model=False,
)


def _reward_names(minimize: bool) -> list[str]:
    """To minimize, a plain `cost` is read before a plain `reward`, and both before the other headings."""
    return _COST[:2] + _REWARD[:2] + _COST[2:] + _REWARD[2:] if minimize else _REWARD
