"""Choosing how to show an episode. Matplotlib loads only when a picture is first drawn."""

from typing import Any

import gymnasium as gym

from subst_env.envs.batch import Batch
from subst_env.envs.display.history import History
from subst_env.envs.display.text import as_text
from subst_env.errors import one_of

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 4}


class Renderer:
    """Shows episodes in one render mode. With no screen, "human" prints the text."""

    def __init__(self, mode: str | None) -> None:
        self.mode = mode if mode is None else one_of("render_mode", mode, METADATA["render_modes"])
        self._picture: Any = None

    def render(self, batch: Batch, row: int) -> Any:
        """Return a row's episode so far as text or as an image, or show it."""
        if self.mode is None:
            gym.logger.warn("There is nothing to render. Pass render_mode= when making the env.")
            return None
        if not batch.started:
            raise gym.error.ResetNeeded("No episode has started. Call reset() before render().")
        history = History(batch, row)
        if self.mode == "ansi":
            return as_text(history)
        if self._picture is None:
            from subst_env.envs.display.picture import Picture

            self._picture = Picture(history, window=self.mode == "human")
        if self.mode == "rgb_array":
            return self._picture.pixels(history)
        if self._picture.on_screen:
            self._picture.show(history, 1 / METADATA["render_fps"])
        else:
            print(as_text(history, first=max(history.played - 1, 0)))
        return None

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._picture is not None:
            self._picture.close()
            self._picture = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Renderer, (self.mode,)  # a copy draws its own picture
