"""Choosing how to show an episode. Matplotlib loads only when a picture is first drawn."""

from typing import Any

from subst_env.envs.simulator import Simulator
from subst_env.errors import one_of

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 4}


class Renderer:
    """Shows episodes in one render mode."""

    def __init__(self, mode: str | None) -> None:
        self.mode = mode if mode is None else one_of("render_mode", mode, METADATA["render_modes"])

    def render(self, simulator: Simulator, row: int) -> Any:
        raise NotImplementedError

    def close(self) -> None:
        """Close the window, if there is one."""
