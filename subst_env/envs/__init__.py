"""The Gymnasium environments. Importing them loads neither numba nor matplotlib."""

from subst_env.envs.family import SubstFamilyEnv
from subst_env.envs.registration import register
from subst_env.envs.single import SubstEnv
from subst_env.envs.vector import SubstVectorEnv

__all__ = ["SubstEnv", "SubstFamilyEnv", "SubstVectorEnv", "register"]
