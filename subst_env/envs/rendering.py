"""Choosing how to show an episode. Matplotlib loads only when a picture is first drawn."""

from typing import Any

import gymnasium as gym

from subst_env.envs.simulator import Simulator
from subst_env.envs.text import as_text
from subst_env.envs.trace import trace_of
from subst_env.errors import one_of

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 4}


class Renderer:
    """Shows episodes in one render mode. With no screen, "human" prints the text."""

    def __init__(self, mode: str | None) -> None:
        self.mode = mode if mode is None else one_of("render_mode", mode, METADATA["render_modes"])
        self._picture: Any = None

    def render(self, simulator: Simulator, row: int) -> Any:
        """Return a row's episode so far as text or as an image, or show it."""
        if self.mode is None:
            gym.logger.warn("There is nothing to render. Pass render_mode= when making the env.")
            return None
        if not simulator.started:
            raise gym.error.ResetNeeded("No episode has started. Call reset() before render().")
        trace = trace_of(simulator, row)
        if self.mode == "ansi":
            return as_text(trace)
        if self._picture is None:
            from subst_env.envs.picture import Picture

            self._picture = Picture(simulator.problem, window=self.mode == "human")
        if self.mode == "rgb_array":
            return self._picture.pixels(trace)
        if self._picture.on_screen:
            self._picture.show(trace, 1 / METADATA["render_fps"])
        else:
            print(as_text(trace, first=max(trace.played - 1, 0)))
        return None

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._picture is not None:
            self._picture.close()
            self._picture = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Renderer, (self.mode,)  # a copy draws its own picture
