"""An agent that reads text: a function from the conversation so far to its next reply."""

import reprlib
from typing import Any

from subst_env.envs.text import MAX_REPLY, TextWrapper
from subst_env.errors import InputError, true_or_false
from subst_env.solvers.scoring.adapters import Actor
from subst_env.solvers.scoring.harness import Harness
from subst_env.solvers.scoring.wrappers import layers_of


def speaks(text: bool, env: Any) -> bool:
    """Return whether an agent is said to read text, by the keyword or by its environment."""
    return true_or_false("text", text) or any(isinstance(e, TextWrapper) for e in layers_of(env))


def episodes_for(episodes: int | None, text: bool) -> int:
    """Return how many episodes to play. Only their payer chooses for a language model."""
    if episodes is None and text:
        raise InputError("With text each period costs a call. Say how many episodes= (--episodes).")
    return 2000 if episodes is None else episodes


class Speaker(Actor):
    """Keeps an episode's messages. Calls are costly, so it is asked for nothing but real moves."""

    def __init__(self, agent: Any, env: Harness, reset: Any) -> None:
        wrapper = next((each for each in env.layers if isinstance(each, TextWrapper)), None)
        if wrapper is None or not callable(agent):
            raise InputError(
                "Text is scored with a function from a list of messages to a string. Give one, and "
                "for env=, nothing or a single environment in a TextWrapper."
            )
        super().__init__(agent, False, True, reset)
        self.speak, self.wrapper, self.counts = agent, wrapper, list[dict[str, int]]()

    def begin(self) -> None:
        """Start a conversation."""
        super().begin()
        self.messages: list[tuple[str, str]] = []
        self.counts.append(self.wrapper.counts)

    def act(self, observations: Any, env: Harness) -> Any:
        """Return the reply to an observation, as a batch of one."""
        self.messages.append(("user", str(observations[0])))
        reply = self.speak([{"role": role, "content": said} for role, said in self.messages])
        kept = reply[:MAX_REPLY] if isinstance(reply, str) else reprlib.repr(reply)
        self.messages.append(("assistant", kept))
        return [reply]

    def examine(self, env: Harness, seed: int) -> None:
        """Note any fallbacks, and put no question to it again."""
        if self.totals()["fallbacks"]:
            self.notices.append("The score includes periods that were left to the fallback.")

    def totals(self) -> dict[str, int]:
        """Return the wrapper's counts, over all the episodes."""
        return {key: sum(each[key] for each in self.counts) for key in self.counts[0]}
